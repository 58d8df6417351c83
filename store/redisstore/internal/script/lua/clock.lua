-- This file reads the clock. All times are in Unix milliseconds.

local seconds_and_micros = redis.call('TIME')
local redis_now = seconds_and_micros[1] * 1000 + math.floor(seconds_and_micros[2] / 1000)

-- A time has passed only if both the caller's clock and Redis's clock say so. Otherwise one fast
-- clock could end everyone's sessions.
local now = math.min(tonumber(args.now) or redis_now, redis_now)

-- Reports whether the script is running within the window that the caller gave it. After not_after,
-- the caller has given up and may have made a newer change. Before not_before, the caller's reading
-- of Redis's clock must be wrong, so not_after cannot be trusted either.
local function is_timely()
  return redis_now >= tonumber(args.not_before) and redis_now <= tonumber(args.not_after)
end

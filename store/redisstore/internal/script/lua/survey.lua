-- This file has the steps of a survey, which finds the open sessions of a crowded hash. The Go method
-- survey explains how they fit together.

-- A failover can lose a revoke that an earlier step has seen. If the survey then stored its result, no
-- RevokeAll would ever find that session. So each step leaves its number in a receipt, which reaches a
-- replica only after everything that the step has seen.
local number = tonumber(args.number)

-- Reports whether this server has had all the earlier steps. If a reply was lost, it has had this one too.
local function has_earlier_steps()
  if number == 1 then
    return true
  end

  local receipt = redis.call('HGET', key, receipt_field())
  return receipt and to_number(string.sub(receipt, NUMBER_SIZE + 1)) >= number - 1
end

-- Notes this step, unless an earlier one is missing or the hash has gone.
local function note_step()
  if has_earlier_steps() and redis.call('HLEN', key) > 0 then
    redis.call('HSET', key, receipt_field(), to_bytes(redis_now + RECEIPT_MILLIS) .. to_bytes(number))
  end
end

-- Returns the header and the ids of the open list, Redis's time, and the digest if the list is only a
-- draft. It starts a draft if there is no list.
local function begin()
  note_step()

  local list = read_open_list()
  if not list then
    list = { header = DRAFT .. args.revision, ids = '' }

    -- A hash that has gone must not be created again, because it would never expire.
    if redis.call('HLEN', key) > 0 then
      save_open_list(list.header)
    end
  end

  local digest = list.header ~= '' and redis.call('HGET', key, DIGEST_FIELD)
  return { list.header, list.ids, string.format('%d', redis_now), digest or '' }
end

-- Sorts the sessions in args.ids. It returns the ids of the open ones, the ids of the revoked ones, and
-- the earliest time at which each of the revoked ones may be forgotten.
local function sift()
  local open = {}
  local revoked = {}
  local kept_until = {}

  for _, id in ipairs(chunks(args.ids, ID_SIZE)) do
    local belongs, entry = is_open(id)

    if entry and not entry.damaged and entry.keep_until <= now then
      forget_if_expired(id)
    elseif belongs then
      open[#open + 1] = id
    elseif entry then
      revoked[#revoked + 1] = id
      kept_until[#kept_until + 1] = entry.keep_until_bytes
    end
  end

  note_step()
  return { table.concat(open), table.concat(revoked), table.concat(kept_until) }
end

-- Replaces the part of the list that begin has returned with args.ids, and keeps what logins have added
-- since. If that part has changed, the list may have missed a login, and is left as it is.
local function finish()
  local is_unbroken = has_earlier_steps()
  redis.call('HDEL', key, receipt_field())
  if not is_unbroken then
    return {}
  end

  local list = read_open_list()
  local text = list and list.header .. list.ids
  if text and string.sub(text, 1, #args.surveyed) == args.surveyed then
    local added = string.sub(text, #args.surveyed + 1)
    local ids = args.ids .. added

    -- The survey may have found a session that is also on the draft. An older release would count it
    -- twice toward the limit.
    if list.header ~= '' and added ~= '' then
      ids = table.concat(distinct_ids(ids))
    end
    if ids ~= text then
      save_open_list(ids)
    end
  end

  if args.digest ~= '' and is_crowded() then
    redis.call('HSET', key, DIGEST_FIELD, args.digest)
  end
  return {}
end

require_primary()

local steps = { begin = begin, sift = sift, finish = finish }
return steps[args.step]()

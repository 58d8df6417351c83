-- This file deletes the fields of the hash that have expired. Redis 7.0 can expire only a whole key.

local MAX_SAMPLES = 128
local FIELDS_PER_SAMPLE = 8

-- Once the search has found something to delete, it goes on through this many samples in a row that
-- find nothing.
local SPARE_SAMPLES = 2

-- Deletes a session with its tokens and values if it need no longer be kept. It reports whether it
-- did so.
local function forget_if_expired(id)
  local entry = entry_of(id)
  if not entry or entry.damaged or entry.keep_until > now then
    return false
  end

  for _, hash in ipairs(entry.hashes) do
    redis.call('HDEL', key, TOKEN_FIELD .. hash)
  end
  redis.call('HDEL', key, ENTRY_FIELD .. id)
  erase_values(id)
  return true
end

-- Reports whether a holder's session is gone. An instance of a release that knows nothing of values
-- leaves them behind when it forgets a session.
local function is_orphan(holder)
  return holder ~= VISITOR and redis.call('HEXISTS', key, ENTRY_FIELD .. holder) == 0
end

-- Takes random samples of the fields for as long as that finds something to delete, as Redis does
-- with keys. The cost therefore depends on the amount of garbage, and not on the number of sessions.
local function prune()
  local spare_samples = 0

  for _ = 1, MAX_SAMPLES do
    local found = false

    for _, field in ipairs(redis.call('HRANDFIELD', key, FIELDS_PER_SAMPLE) or {}) do
      local kind, id = split_field(field)

      if kind == ENTRY_FIELD then
        found = forget_if_expired(id) or found
      elseif kind == RECEIPT_FIELD then
        local keep_until = to_number(string.sub(redis.call('HGET', key, field), 1, NUMBER_SIZE))
        if keep_until <= now then
          found = redis.call('HDEL', key, field) > 0
        end
      elseif kind == VALUE_FIELD and is_orphan(string.sub(id, 1, ID_SIZE)) then
        found = redis.call('HDEL', key, field) > 0 or found
      end
    end

    spare_samples = found and SPARE_SAMPLES or spare_samples - 1
    if spare_samples < 0 then
      return
    end
  end
end

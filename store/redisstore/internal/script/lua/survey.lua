-- This file has the steps of a survey, which finds the open sessions of a crowded hash. The Go method
-- survey explains how they fit together.

-- Returns the header and the ids of the open list, Redis's time, and the digest if the list is only a
-- draft. It starts a draft if there is no list.
local function begin()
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
  return { table.concat(open), table.concat(revoked), table.concat(kept_until) }
end

-- Replaces the part of the list that begin has returned with args.ids, and keeps what logins have added
-- since. If that part has changed, the list may have missed a login, and is left as it is.
local function finish()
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
    save_open_list(ids)
  end

  if args.digest ~= '' and is_crowded() then
    redis.call('HSET', key, DIGEST_FIELD, args.digest)
  end
  return {}
end

require_primary()

local steps = { begin = begin, sift = sift, finish = finish }
return steps[args.step]()

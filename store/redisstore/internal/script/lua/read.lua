-- This file reads records. The reply begins with three strings: a status, the id after which the next
-- page begins, or '' if there is none, and Redis's time. Pairs of a token's hash and its record follow.

local reply = { 'done', '', string.format('%d', redis_now) }

local function add_record(hash, value)
  if args.omit_revoked and is_revoked(value) then
    return
  end

  reply[#reply + 1] = hash
  reply[#reply + 1] = value
end

-- Adds a session to the reply, if it has an entry. The hash and the record are '' if the entry is damaged.
local function add_session(id)
  local entry = entry_of(id)
  if not entry then
    return
  end

  if entry.damaged then
    add_record('', '')
    return
  end

  -- An entry stays behind when its damaged record is cleared away.
  local value = redis.call('HGET', key, TOKEN_FIELD .. entry.hashes[1])
  if value then
    add_record(entry.hashes[1], value)
  end
end

-- Adds up to limit sessions whose ids are greater than after. Pages follow the order of the ids
-- because a session's id, unlike its token, never changes.
local function add_page(after, limit)
  local ids = {}
  for _, field in ipairs(redis.call('HKEYS', key)) do
    local kind, id = split_field(field)
    if kind == ENTRY_FIELD and id > after then
      ids[#ids + 1] = id
    end
  end
  table.sort(ids)

  for i = 1, math.min(limit, #ids) do
    add_session(ids[i])
  end

  if #ids > limit then
    -- With a limit of zero, the next page begins where this one did.
    reply[2] = ids[limit] or after
  end
end

require_primary()

local ids = args.ids
if not ids and is_crowded() then
  ids = args.omit_revoked and complete_open_ids(SHORT_LIST)
  if not ids then
    return { CROWDED }
  end
end

if ids then
  for _, id in ipairs(distinct_ids(ids)) do
    add_session(id)
  end
elseif args.after then
  add_page(args.after, tonumber(args.limit))
else
  each_token(add_record)
end
return reply

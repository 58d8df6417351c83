-- This file reads records. The reply begins with two strings: the id after which the next page
-- begins, or '' if there is none, and Redis's time. Pairs of a token's hash and its record follow.

local reply = { '', string.format('%d', redis_now) }

local function add_record(hash, value)
  reply[#reply + 1] = hash
  reply[#reply + 1] = value
end

-- Adds a session to the reply, if it has an entry. The hash is '' if the entry is damaged, and the
-- record is '' if it cannot be found.
local function add_session(id)
  local entry = entry_of(id)
  if not entry then
    return
  end

  local hash = entry.hashes and entry.hashes[1]
  local value = hash and redis.call('HGET', key, TOKEN_FIELD .. hash)
  add_record(hash or '', value or '')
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
    reply[1] = ids[limit] or after
  end
end

require_primary()

if args.id then
  add_session(args.id)
elseif args.after then
  add_page(args.after, tonumber(args.limit))
else
  each_token(add_record)
end
return reply

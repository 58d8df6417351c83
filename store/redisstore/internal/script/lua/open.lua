-- This file keeps the open list, which has the id of every session that has not been revoked. It
-- spares the scripts from walking through a crowded hash. Package format describes its fields.
--
-- The list may also have ids of sessions that have since been revoked or forgotten, and it may have
-- an id twice. So only a login has to write to it.

local OPEN_FIELD = 'open'
local OLDER_FIELD = 'open:older'
local DIGEST_FIELD = 'digest'

-- If OPEN_FIELD begins with this, the list begins in OLDER_FIELD.
local CONTINUED = '+'

-- A list that begins with this and a random number is a draft. It has only the sessions that have
-- been added since a survey began.
local DRAFT = '?'
local DRAFT_HEADER_SIZE = #DRAFT + NUMBER_SIZE

-- A hash that has more fields than this is crowded. Walking through any other takes a few milliseconds.
local MAX_FIELDS_TO_WALK = 512

-- A script goes through the list by itself only if it has at most this many ids. A longer list is left
-- to a survey, which takes it in batches and shortens it.
local SHORT_LIST = 128

-- This is the status with which a script asks for a survey.
local CROWDED = 'crowded'

local function is_crowded()
  return redis.call('HLEN', key) > MAX_FIELDS_TO_WALK
end

-- Returns the list, or nil if it is missing or damaged. A list is a table with these fields:
--
--   header  the header of a draft, or '' if the list is complete
--   ids     the ids, joined together
local function read_open_list()
  local text = redis.call('HGET', key, OPEN_FIELD)
  if not text then
    return nil
  end

  if #text % ID_SIZE == #CONTINUED and string.sub(text, 1, #CONTINUED) == CONTINUED then
    local older = redis.call('HGET', key, OLDER_FIELD)
    if not older then
      return nil
    end
    text = older .. string.sub(text, #CONTINUED + 1)
  end

  local header_size = string.sub(text, 1, #DRAFT) == DRAFT and DRAFT_HEADER_SIZE or 0
  if #text % ID_SIZE ~= header_size then
    return nil
  end
  return { header = string.sub(text, 1, header_size), ids = string.sub(text, header_size + 1) }
end

-- Stores the list in one piece, which is the form that older releases can use too.
local function save_open_list(text)
  redis.call('HSET', key, OPEN_FIELD, text)
  redis.call('HDEL', key, OLDER_FIELD)
end

-- Returns the ids in the list, if it is complete and has at most max_ids of them. Otherwise it returns nil.
local function complete_open_ids(max_ids)
  local list = read_open_list()
  if list and list.header == '' and #list.ids <= max_ids * ID_SIZE then
    return list.ids
  end
end

-- Reports whether a session belongs in the list, and returns its entry too. A damaged session belongs
-- there, because nothing shows that it has been revoked.
local function is_open(id)
  local entry = entry_of(id)
  if not entry then
    return false, nil
  end

  local value = entry.hashes and redis.call('HGET', key, TOKEN_FIELD .. entry.hashes[1])
  return not is_revoked(value), entry
end

-- Takes joined ids, and returns those that belong in the list.
local function only_open(joined)
  local kept = {}
  for _, id in ipairs(chunks(joined, ID_SIZE)) do
    if is_open(id) then
      kept[#kept + 1] = id
    end
  end
  return table.concat(kept)
end

-- Splits joined ids into a list that has each of them once.
local function distinct_ids(joined)
  local seen = {}
  local ids = {}
  for _, id in ipairs(chunks(joined, ID_SIZE)) do
    if not seen[id] then
      seen[id] = true
      ids[#ids + 1] = id
    end
  end
  return ids
end

-- This file keeps the values of a holder. A holder is a session's id or, in a visitor's own hash,
-- the constant VISITOR. Each holder has an index that lists the name and the size of each of its
-- values, so that no script has to search the hash for them.

local VISITOR = string.rep('0', ID_SIZE)

-- This field has the owner who has claimed a visitor.
local CLAIM_FIELD = 'claimed'

-- This is the number of bytes in which an index gives the size of a value.
local LENGTH_SIZE = 3

-- Returns a holder's index as a list of tables with a name and a size. It returns nil if the holder
-- has no index, and { damaged = true } if the index cannot be read.
local function index_of(holder)
  local text = redis.call('HGET', key, VALUE_FIELD .. holder)
  if not text then
    return nil
  end
  if string.sub(text, 1, #VERSION) ~= VERSION then
    return { damaged = true }
  end

  -- Each item is one byte for the length of the name, then the name, and then the size.
  local index = {}
  local at = #VERSION + 1
  while at <= #text do
    local name_end = at + string.byte(text, at)
    index[#index + 1] = {
      name = string.sub(text, at + 1, name_end),
      size = to_number(string.sub(text, name_end + 1, name_end + LENGTH_SIZE)),
    }
    at = name_end + LENGTH_SIZE + 1
  end
  return index
end

local function save_index(holder, index)
  local parts = { VERSION }
  for i, item in ipairs(index) do
    parts[i + 1] = string.char(#item.name) .. item.name .. to_bytes(item.size, LENGTH_SIZE)
  end
  redis.call('HSET', key, VALUE_FIELD .. holder, table.concat(parts))
end

-- Returns a value's revision followed by its data, or false if there is no such value.
local function value_of(holder, name)
  return redis.call('HGET', key, VALUE_FIELD .. holder .. name)
end

-- Stores a value, and adds it to index, which must not list it yet. The caller must save the index.
local function put_value(holder, index, name, data)
  redis.call('HSET', key, VALUE_FIELD .. holder .. name, args.revision .. data)
  index[#index + 1] = { name = name, size = #data }
end

-- Deletes a holder's values and its index.
local function erase_values(holder)
  local index = index_of(holder)
  if not index then
    return
  end

  for _, item in ipairs(index) do
    redis.call('HDEL', key, VALUE_FIELD .. holder .. item.name)
  end
  redis.call('HDEL', key, VALUE_FIELD .. holder)
end

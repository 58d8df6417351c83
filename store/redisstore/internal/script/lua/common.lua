-- This file comes first in every script except read_values.lua.
--
-- KEYS[1] is the hash of one identity or of one visitor. Package format describes its fields, which
-- instances of older releases read and write too. ARGV has pairs of a name and a value.

local key = KEYS[1]

local args = {}
for i = 1, #ARGV, 2 do
  args[ARGV[i]] = ARGV[i + 1]
end

-- This is the first byte of a record, of an entry and of an index.
local VERSION = '\1'

-- The second byte in a token's field is its state.
local ACTIVE = 'A'
local REVOKED = 'R'
local RETIRED = 'M' -- The token has been replaced, and the field has only the session's id.

local ID_SIZE = 32 -- a session id, in hex
local HASH_SIZE = 32 -- the SHA-256 of a token
local NUMBER_SIZE = 8 -- a time or a revision

-- The first byte of a field's name says what the field holds.
local TOKEN_FIELD = 't'
local ENTRY_FIELD = 's'
local RECEIPT_FIELD = 'r'
local VALUE_FIELD = 'v'

-- A receipt is kept for this long.
local RECEIPT_MILLIS = 300000

-- Returns the field in which this command leaves its receipt.
local function receipt_field()
  return RECEIPT_FIELD .. args.revision
end

-- Decodes a big-endian number.
local function to_number(bytes)
  local digits = { string.byte(bytes, 1, -1) }

  local n = 0
  for i = 1, #digits do
    n = n * 256 + digits[i]
  end
  return n
end

-- Encodes a big-endian number in size bytes. The default size is NUMBER_SIZE.
local function to_bytes(n, size)
  local bytes = ''
  for _ = 1, size or NUMBER_SIZE do
    bytes = string.char(n % 256) .. bytes
    n = math.floor(n / 256)
  end
  return bytes
end

-- Splits text into a list of strings of the given size.
local function chunks(text, size)
  local list = {}
  for i = 1, #text, size do
    list[#list + 1] = string.sub(text, i, i + size - 1)
  end
  return list
end

-- Returns the first byte of a field's name, and the rest of the name.
local function split_field(field)
  return string.sub(field, 1, 1), string.sub(field, 2)
end

-- Takes the value of a token's field. If the token has been replaced, it returns the id of the
-- token's session. Otherwise it returns nothing.
local function retired_to(value)
  local prefix = VERSION .. RETIRED
  if #value == #prefix + ID_SIZE and string.sub(value, 1, #prefix) == prefix then
    return string.sub(value, #prefix + 1)
  end
end

-- Takes the value of a token's field, which may be missing, and reports whether it is a revoked record.
local function is_revoked(value)
  return value and string.sub(value, 1, #VERSION + #REVOKED) == VERSION .. REVOKED
end

-- Calls visit with the hash and the record of each token that has not been replaced.
--
-- It does not use HGETALL, whose one huge reply would make each session cost more the more
-- sessions there are.
local function each_token(visit)
  for _, field in ipairs(redis.call('HKEYS', key)) do
    local kind, hash = split_field(field)
    local value = kind == TOKEN_FIELD and redis.call('HGET', key, field)
    if value and not retired_to(value) then
      visit(hash, value)
    end
  end
end

-- Returns the entry of a session, or nil if there is none. An entry has these fields:
--
--   keep_until        when to forget the session, in Unix milliseconds
--   keep_until_bytes  the same, as it is stored
--   hashes            the hashes of its current token and of its replaced tokens, newest first
--   damaged           true if the entry cannot be read, in which case the other fields are missing
local function entry_of(id)
  local value = redis.call('HGET', key, ENTRY_FIELD .. id)
  if not value then
    return nil
  end

  local header_size = #VERSION + NUMBER_SIZE
  local has_whole_hashes = #value > header_size and (#value - header_size) % HASH_SIZE == 0
  if not has_whole_hashes or string.sub(value, 1, #VERSION) ~= VERSION then
    return { damaged = true }
  end

  local keep_until_bytes = string.sub(value, #VERSION + 1, header_size)
  return {
    keep_until = to_number(keep_until_bytes),
    keep_until_bytes = keep_until_bytes,
    hashes = chunks(string.sub(value, header_size + 1), HASH_SIZE),
  }
end

-- Makes a write that changes nothing, for two reasons. A replica refuses it, so the script cannot
-- read stale data or report stale work as done. And once a script has written, Redis lets it finish
-- even above maxmemory, so a revoke works on a full server.
local function require_primary()
  redis.call('HDEL', key, '')
end

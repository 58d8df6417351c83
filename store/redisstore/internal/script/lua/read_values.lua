-- This script reads a holder's values. The reply is a status, followed by pairs of a name and a value.
--
-- Most requests that use values run this script, and Redis builds each function of a script anew on
-- every run. It therefore has no functions, and repeats what it needs from common.lua and index.lua.

local key = KEYS[1]
local holder = ARGV[1] -- a session's id, or 32 zeros for a visitor
local now = tonumber(ARGV[2])
local wanted_name = ARGV[3] -- the name of one value, or '' for all values
local must_check_role = ARGV[4] -- absent in a batch, which checks the server's role itself

local VERSION = '\1'
local LENGTH_SIZE = 3 -- the bytes in which an index gives the size of a value

-- These are the first and the last position of two parts of a session's entry.
local AT_KEEP_UNTIL = { 2, 9 }
local AT_CURRENT_TOKEN = { 10, 41 }

-- This is the position of the state in a record.
local AT_STATE = 2

-- A replica refuses this write, which changes nothing.
if must_check_role then
  redis.call('HDEL', key, '')
end

local index = redis.call('HGET', key, 'v' .. holder)

if holder == string.rep('0', 32) then
  -- A visitor exists if it has an index, and ends when it is claimed.
  if not index or redis.call('HEXISTS', key, 'claimed') == 1 then
    return { 'ended' }
  end
else
  -- A session must have an entry that has not expired, and an active record.
  local entry = redis.call('HGET', key, 's' .. holder)
  if not entry then
    return { 'ended' }
  end
  if #entry < AT_CURRENT_TOKEN[2] then
    return { 'damaged' }
  end

  local keep_until = 0
  for i = AT_KEEP_UNTIL[1], AT_KEEP_UNTIL[2] do
    keep_until = keep_until * 256 + string.byte(entry, i)
  end

  local hash = string.sub(entry, AT_CURRENT_TOKEN[1], AT_CURRENT_TOKEN[2])
  local record = keep_until > now and redis.call('HGET', key, 't' .. hash)
  if not record or string.sub(record, AT_STATE, AT_STATE) ~= 'A' then
    return { 'ended' }
  end
end

if index and string.sub(index, 1, #VERSION) ~= VERSION then
  return { 'damaged' }
end

-- Each item of the index is one byte for the length of the name, then the name, and then the size.
local reply = { 'done' }
local at = #VERSION + 1
while index and at <= #index do
  local name_end = at + string.byte(index, at)
  local name = string.sub(index, at + 1, name_end)

  local is_wanted = wanted_name == '' or wanted_name == name
  local value = is_wanted and redis.call('HGET', key, 'v' .. holder .. name)
  if value then
    reply[#reply + 1] = name
    reply[#reply + 1] = value
  end

  at = name_end + LENGTH_SIZE + 1
end
return reply

-- This file reads and edits the header of a record. Package record defines the format. After the
-- header come a section for the session and one for the identity, which only Go code understands.

-- These are the first and the last position of each part of the header.
local AT_VERSION = { 1, 1 }
local AT_STATE = { 2, 2 }
local AT_REVISION = { 3, 10 }
local AT_ENDS = { 11, 18 } -- LiveUntil or, once revoked, the time of that by Redis's clock
local AT_ISSUED = { 19, 26 }
local AT_ID = { 27, 58 }
local AT_SESSION_SIZE = { 59, 62 }
local HEADER_SIZE = 62

-- Returns one part of a record's header.
local function header_part(value, at)
  return string.sub(value, at[1], at[2])
end

-- Takes a token's hash and the value of its field, and returns a table that describes the record.
-- It returns nil if the value is missing or is not a record.
local function parse_record(hash, value)
  if not value or #value <= HEADER_SIZE or header_part(value, AT_VERSION) ~= VERSION then
    return nil
  end

  local state = header_part(value, AT_STATE)
  local session_end = HEADER_SIZE + to_number(header_part(value, AT_SESSION_SIZE))
  if (state ~= ACTIVE and state ~= REVOKED) or session_end >= #value then
    return nil
  end

  return {
    hash = hash,
    value = value,
    session_end = session_end, -- the position of the last byte before the identity
    active = state == ACTIVE,
    id = header_part(value, AT_ID),
    ends = to_number(header_part(value, AT_ENDS)),
  }
end

-- Returns the stored form of a record once it has been revoked.
local function as_revoked(record, revision, revoked_at)
  local unchanged = string.sub(record.value, AT_ISSUED[1])
  return VERSION .. REVOKED .. revision .. to_bytes(revoked_at) .. unchanged
end

-- Returns the stored form of a record with another identity section.
local function with_identity(record, revision, identity)
  local state = header_part(record.value, AT_STATE)
  local unchanged = string.sub(record.value, AT_ENDS[1], record.session_end)
  return VERSION .. state .. revision .. unchanged .. identity
end

-- Returns the record of a session, or nil if it is missing or damaged.
local function record_of(id)
  local entry = entry_of(id)
  local hash = entry and entry.hashes and entry.hashes[1]
  return hash and parse_record(hash, redis.call('HGET', key, TOKEN_FIELD .. hash))
end

-- Returns the record of a current or replaced token, or nil. The second result is true if the token
-- has been replaced and its session cannot be reached, because the session's entry is damaged.
local function record_of_token(hash)
  local value = redis.call('HGET', key, TOKEN_FIELD .. hash)
  local id = value and retired_to(value)
  if not id then
    return parse_record(hash, value)
  end

  local entry = entry_of(id)
  return record_of(id), entry and entry.damaged
end

-- Returns a list of all records, and a list of the fields whose records are damaged.
local function all_records()
  local records = {}
  local damaged_fields = {}

  each_token(function(hash, value)
    local record = parse_record(hash, value)
    if record then
      records[#records + 1] = record
    else
      damaged_fields[#damaged_fields + 1] = TOKEN_FIELD .. hash
    end
  end)
  return records, damaged_fields
end

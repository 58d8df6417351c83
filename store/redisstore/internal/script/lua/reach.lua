-- This file finds the records for a change that is about all of an identity's sessions.
--
-- In a crowded hash, such a change reaches only the sessions on the open list. If that list is missing or
-- long, the caller makes a survey, and sends the change again with the ids that it has found in args.among.

-- Returns the records of the joined ids, a list of the fields whose records are damaged, and a list of the
-- ids that are astray. A session is astray if its entry is damaged or names a replaced token, so that its
-- record may exist but cannot be found by its id. An entry whose record has been cleared away is skipped.
local function records_among(joined)
  local records = {}
  local damaged_fields = {}
  local astray_ids = {}

  for _, id in ipairs(distinct_ids(joined)) do
    local entry = entry_of(id)
    local hash = entry and entry.hashes and entry.hashes[1]
    local value = hash and redis.call('HGET', key, TOKEN_FIELD .. hash)
    local record = parse_record(hash, value)

    if record then
      records[#records + 1] = record
    elseif value and not retired_to(value) then
      damaged_fields[#damaged_fields + 1] = TOKEN_FIELD .. hash
    elseif value or (entry and entry.damaged) then
      astray_ids[#astray_ids + 1] = id
    end
  end
  return records, damaged_fields, astray_ids
end

-- Returns the records that RevokeAll or a new identity must reach, a list of the fields whose records are
-- damaged, and a list of the ids that are astray. It returns nil if it needs a survey.
local function records_to_change()
  if not is_crowded() then
    local records, damaged_fields = all_records()
    return records, damaged_fields, {}
  end

  local listed = complete_open_ids(SHORT_LIST)
  if not listed and not args.among then
    return nil
  end

  local records, damaged_fields, astray_ids = records_among((args.among or '') .. (listed or ''))
  if #astray_ids > 0 then
    -- A token works without its session's entry, so only a walk is sure to find that session.
    records, damaged_fields = all_records()
  end
  return records, damaged_fields, astray_ids
end

-- Reports whether the change adds a session that could exceed the limit. Each session has at least two
-- fields, so a small hash cannot have reached the limit.
local function may_exceed_limit()
  return args.put == 'add' and args.max_live and redis.call('HLEN', key) >= 2 * tonumber(args.max_live)
end

-- Reports whether the limit cannot be enforced without a survey.
local function limit_needs_survey()
  if args.among or not may_exceed_limit() or not is_crowded() then
    return false
  end
  return not complete_open_ids(tonumber(args.max_live) + SHORT_LIST)
end

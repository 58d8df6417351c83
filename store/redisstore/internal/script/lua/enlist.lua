-- This file puts a new session on the open list, at a cost that hardly depends on the list's length.

-- A login writes all of OPEN_FIELD, so the ids move to OLDER_FIELD when there are this many.
local MAX_RECENT_IDS = 64

-- Each such move checks this many ids. That is more than have been added since the last move, so even a
-- list that nobody reads cannot fill up with revoked sessions.
local IDS_TO_CHECK = 2 * MAX_RECENT_IDS

-- Returns the ids of the active ones among the records, joined together.
local function active_ids(records)
  local ids = {}
  for _, record in ipairs(records) do
    if record.active then
      ids[#ids + 1] = record.id
    end
  end
  return table.concat(ids)
end

-- Checks a random stretch of the joined ids, and returns them without those that no longer belong.
local function thin_out(ids)
  local spare = math.max(#ids / ID_SIZE - IDS_TO_CHECK, 0)
  local random = to_number(string.sub(args.revision, 1, 4))
  local first = random % (spare + 1) * ID_SIZE + 1
  local last = first + IDS_TO_CHECK * ID_SIZE - 1

  local kept = only_open(string.sub(ids, first, last))
  return string.sub(ids, 1, first - 1) .. kept .. string.sub(ids, last + 1)
end

-- Stores a list of the active ones among all the records, and of a new session. If any record is damaged,
-- it leaves the list to a survey, because a walk does not reveal the id of such a record.
local function start_open_list(records, damaged_fields, new_id)
  if #damaged_fields == 0 then
    save_open_list(active_ids(records) .. new_id)
  else
    redis.call('HDEL', key, OPEN_FIELD, OLDER_FIELD)
  end
end

-- Reports whether the hash will soon be crowded, but is still cheap to walk through. A smaller hash needs
-- no list, and a larger one has to wait for a survey.
local function is_nearly_crowded()
  return redis.call('HLEN', key) >= MAX_FIELDS_TO_WALK / 2 and not is_crowded()
end

-- Puts the id of a new session on the list, if there is a list.
local function enlist(new_id)
  local recent = redis.call('HGET', key, OPEN_FIELD)
  if not recent then
    if is_nearly_crowded() then
      local records, damaged_fields = all_records()
      start_open_list(records, damaged_fields, new_id)
    end
    return
  end

  if #recent < MAX_RECENT_IDS * ID_SIZE then
    redis.call('HSET', key, OPEN_FIELD, recent .. new_id)
    return
  end

  local list = read_open_list()
  if not list then
    redis.call('HDEL', key, OPEN_FIELD, OLDER_FIELD)
    return
  end

  local text = list.header .. thin_out(list.ids)
  if #text < MAX_RECENT_IDS / 2 * ID_SIZE then
    save_open_list(text .. new_id)
  else
    redis.call('HSET', key, OLDER_FIELD, text, OPEN_FIELD, CONTINUED .. new_id)
  end
end

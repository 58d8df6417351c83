-- This file has the operations of a store.Change, which apply.lua calls. The Go function ApplyArgs
-- builds their arguments.

-- This field has the identity of the latest update, once any update has come in batches.
local IDENTITY_FIELD = 'identity'

-- The name of an argument that has one of a new session's values begins with this.
local VALUE_ARG = 'value:'

-- These record what the script has done so far.
local revoked = {} -- the ids of the live sessions that were revoked on request
local evicted = {} -- the ids of the live sessions that were revoked to meet the limit
local published = false
local wrote = false -- whether a second copy of the command could change something

-- Announces the change to the caches, once. It must be called before the write that it announces,
-- so that if Redis refuses PUBLISH, the script stops with nothing changed.
local function publish()
  if not published then
    redis.call('PUBLISH', args.channel, args.message)
  end
  published = true
end

-- Overwrites a record with a new stored form.
local function save(record, value)
  publish()

  record.value = value
  wrote = true
  redis.call('HSET', key, TOKEN_FIELD .. record.hash, value)
end

-- Revokes a session and erases its values. If it was live, its id is added to the list ended_ids.
local function revoke(record, ended_ids)
  if not record.active then
    return
  end
  if record.ends > now then
    ended_ids[#ended_ids + 1] = record.id
  end

  record.active = false
  save(record, as_revoked(record, args.revision, redis_now))
  erase_values(record.id)
end

-- Revokes the session of a current or replaced token.
--
-- It announces the change even if it finds nothing to do. Whoever revoked the session may still be
-- waiting for the caches, or Redis may have evicted a key whose session is still cached.
local function revoke_token(hash)
  local record = record_of_token(hash)

  -- A login often brings the cookie of a session that was revoked long ago. No cache can still
  -- accept that session, so the login need not announce anything, and need not wait.
  local long_revoked = record and not record.active and record.ends + tonumber(args.lease) < redis_now
  if long_revoked and args.put == 'add' and not args.for_replicas then
    return
  end

  publish()
  if record then
    revoke(record, revoked)
  else
    -- If the field exists, it is damaged or leads nowhere.
    redis.call('HDEL', key, TOKEN_FIELD .. hash)
  end
end

-- Revokes all records that the caller has not excepted, and deletes the damaged ones.
local function revoke_all(records, damaged_fields, astray_ids)
  local spared = {}
  for _, id in ipairs(chunks(args.revoke_all_except, ID_SIZE)) do
    spared[id] = true
  end

  publish()
  for _, field in ipairs(damaged_fields) do
    redis.call('HDEL', key, field)
  end
  for _, record in ipairs(records) do
    if not spared[record.id] then
      revoke(record, revoked)
    end
  end

  -- An entry that leads nowhere would make each later call walk through the hash again.
  for _, id in ipairs(astray_ids) do
    if not spared[id] then
      redis.call('HDEL', key, ENTRY_FIELD .. id)
    end
  end

  -- Even if there was nothing to revoke, a second copy could find a newer session.
  wrote = true
end

-- Returns the identity to put into the records.
--
-- Two updates that come in batches may overlap. So that they leave all sessions with the same identity,
-- every batch writes the identity of whichever update began last.
local function latest_identity()
  if args.batch == 'later' then
    return redis.call('HGET', key, IDENTITY_FIELD) or args.identity
  end

  local has_batches = args.batch == 'first' and redis.call('HLEN', key) > 0
  if has_batches or redis.call('HEXISTS', key, IDENTITY_FIELD) == 1 then
    redis.call('HSET', key, IDENTITY_FIELD, args.identity)
  end
  return args.identity
end

-- Puts the new identity into each of the records.
local function replace_identity(records)
  publish()

  local identity = latest_identity()
  for _, record in ipairs(records) do
    save(record, with_identity(record, args.revision, identity))
  end

  -- Even if there was no record, a second copy could find a newer session.
  wrote = true
end

-- Stores args.record and its entry. The list hashes has the session's tokens so far, newest first.
local function put_record(hashes)
  local id = header_part(args.record, AT_ID)
  local keep_until = tonumber(args.keep_until)

  -- If the token is new, retire the current one, and forget the oldest ones beyond the limit.
  if hashes[1] ~= args.token then
    if hashes[1] then
      redis.call('HSET', key, TOKEN_FIELD .. hashes[1], VERSION .. RETIRED .. id)
    end

    table.insert(hashes, 1, args.token)
    while #hashes > 1 + tonumber(args.max_retired) do
      redis.call('HDEL', key, TOKEN_FIELD .. table.remove(hashes))
    end
  end

  local entry = VERSION .. to_bytes(keep_until) .. table.concat(hashes)
  redis.call('HSET', key, TOKEN_FIELD .. args.token, args.record, ENTRY_FIELD .. id, entry)

  -- The hash must last as long as the session that is kept longest.
  local ttl = math.max(keep_until - tonumber(args.now), 1)
  if redis.call('PTTL', key) < ttl then
    redis.call('PEXPIRE', key, string.format('%d', ttl))
  end

  wrote = true
end

-- Overwrites the record of a session with args.record.
local function replace(id)
  local hashes = entry_of(id).hashes

  -- No cache may miss the end of a token, even if the caller has asked for a quiet write.
  local ends_token = hashes[1] ~= args.token or header_part(args.record, AT_STATE) ~= ACTIVE
  if args.put ~= 'quiet' or ends_token then
    publish()
  end

  -- The open list and the digest count on a revoked session staying revoked.
  if header_part(args.record, AT_STATE) == ACTIVE and not is_open(id) then
    redis.call('HDEL', key, OPEN_FIELD, OLDER_FIELD, DIGEST_FIELD)
  end

  put_record(hashes)
end

-- Revokes the candidates that were issued earliest, until at most keep of them are live. It also
-- revokes those that are no longer live.
local function evict(candidates, keep)
  local live = {}
  for position, record in ipairs(candidates) do
    record.position = position
    record.issued = to_number(header_part(record.value, AT_ISSUED))

    if record.ends <= now then
      revoke(record, {})
    elseif record.active then
      live[#live + 1] = record
    end
  end

  -- Lua's sort is not stable, so the position breaks a tie.
  table.sort(live, function(a, b)
    return a.issued < b.issued or (a.issued == b.issued and a.position < b.position)
  end)

  for i = 1, #live - keep do
    revoke(live[i], evicted)
  end
end

-- Makes room for one more live session, and puts its id on the open list.
local function enforce_limit(new_id, max_live)
  local list = read_open_list()

  if list and list.header == '' then
    local ids = list.ids
    if #ids / ID_SIZE >= max_live then
      local records, damaged_fields, astray_ids = records_among(ids)
      evict(records, max_live - 1)

      -- A damaged session has no record here, and must stay on the list.
      local is_intact = #damaged_fields + #astray_ids == 0
      ids = is_intact and active_ids(records) or only_open(ids)
    end
    save_open_list(ids .. new_id)
  elseif args.among then
    -- An older release has added a session during the survey, which could therefore not finish the list.
    evict(records_among(args.among .. (list and list.ids or '')), max_live - 1)
    enlist(new_id)
  else
    local records, damaged_fields = all_records()
    evict(records, max_live - 1)
    start_open_list(records, damaged_fields, new_id)
  end
end

-- Stores args.record as a new session, together with its first values.
local function add(id)
  if may_exceed_limit() then
    enforce_limit(id, tonumber(args.max_live))
  else
    enlist(id)
  end

  put_record({})

  local index = {}
  for name, data in pairs(args) do
    if string.sub(name, 1, #VALUE_ARG) == VALUE_ARG then
      put_value(id, index, string.sub(name, #VALUE_ARG + 1), data)
    end
  end
  if #index > 0 then
    save_index(id, index)
  end
end

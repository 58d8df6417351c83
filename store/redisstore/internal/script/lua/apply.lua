-- This file applies one store.Change. The reply has three strings: a status, the ids of the live
-- sessions that were revoked on request, and the ids of those that were evicted.
--
-- Redis does not undo a script that stops halfway, so every check comes before the first change.

-- go-redis sends a command again if its reply is lost. So that the change is made only once, the
-- script leaves a receipt with its result, which a second copy finds and returns.

-- This is the id of the session that is added or replaced, if there is one.
local put_id = args.put and header_part(args.record, AT_ID)

local hashes_to_revoke = chunks(args.revoke or '', HASH_SIZE)

local function reply(status, revoked_ids, evicted_ids)
  -- Give the WAIT that follows a write to wait for, even if the change had already been made.
  if args.for_replicas then
    redis.call('HSET', key, '', '')
    redis.call('HDEL', key, '')
  end

  return { status, revoked_ids or '', evicted_ids or '' }
end

-- Deletes the key if it holds something other than a hash. HDEL returns 0 in the usual case, and an
-- error for another type.
local function clear_wrong_type()
  if redis.pcall('HDEL', key, '') ~= 0 and redis.call('TYPE', key).ok ~= 'hash' then
    publish()
    redis.call('DEL', key)
  end
end

-- Deletes the expired sessions that have the id or the token of args.record. They must count as
-- absent, but prune takes only samples and may have missed them.
local function forget_expired_matches()
  forget_if_expired(put_id)
  if args.put ~= 'add' then
    return
  end

  local same_token = record_of_token(args.token)
  if same_token then
    forget_if_expired(same_token.id)
  end
end

-- If the change must not be made, this returns the status with which to reply. Otherwise it returns
-- nothing.
local function check_change(damaged_fields)
  if args.put == 'add' then
    if entry_of(put_id) then
      return 'done'
    end
    if redis.call('HEXISTS', key, TOKEN_FIELD .. args.token) == 1 then
      return 'conflict'
    end
  elseif args.put then
    local entry = entry_of(put_id)
    local record = record_of(put_id)
    if entry and entry.damaged then
      return 'damaged'
    end
    if not record or header_part(record.value, AT_REVISION) ~= args.expected_revision then
      return 'conflict'
    end
  end

  -- A revoke must not report success if it cannot reach the session.
  for _, hash in ipairs(hashes_to_revoke) do
    local _, unreachable = record_of_token(hash)
    if unreachable then
      return 'damaged'
    end
  end

  -- A damaged record cannot be given a new identity, but revoke_all deletes it.
  if #damaged_fields > 0 and not args.revoke_all_except then
    return 'damaged'
  end
end

-- Stores the result of a change that has been announced, if another copy of it could do harm.
local function leave_receipt(result)
  local hash_exists = redis.call('PTTL', key) > 0

  -- A first copy does not create the hash only for a receipt. A later copy always leaves one,
  -- because the first copy may still be on its way.
  local needs_receipt = (wrote and hash_exists) or args.copy ~= '1'
  if not published or not needs_receipt then
    return
  end

  redis.call('HSET', key, receipt_field(), to_bytes(redis_now + RECEIPT_MILLIS) .. result)
  if not hash_exists then
    redis.call('PEXPIRE', key, RECEIPT_MILLIS)
  end
end

-- A revoke is the remedy for damage, so it also clears away a key of the wrong type.
local timely = is_timely()
if timely and (args.revoke_all_except or args.revoke) then
  clear_wrong_type()
end
require_primary()

-- A copy that finds a receipt changes nothing, so it may answer even outside its window.
local receipt = redis.call('HGET', key, receipt_field())
if receipt then
  local result = string.sub(receipt, NUMBER_SIZE + 1)
  return reply('published', string.match(result, '^(.*),(.*)$'))
end
if not timely then
  return reply('untimely')
end

prune()
if args.put then
  forget_expired_matches()
end

-- Only the operations on all of the identity's sessions have to read them all.
local records = {}
local damaged_fields = {}
local astray_ids = {}
if args.revoke_all_except or args.identity then
  records, damaged_fields, astray_ids = records_to_change()
end
if not records or limit_needs_survey() then
  return reply(CROWDED)
end

local status = check_change(damaged_fields)
if status then
  return reply(status)
end

if args.revoke_all_except then
  revoke_all(records, damaged_fields, astray_ids)

  -- With a short list, this script has seen every open session, and so knows which of them are left.
  if complete_open_ids(SHORT_LIST) then
    save_open_list(active_ids(records))
  end
end
if args.identity then
  replace_identity(records)
end
if args.put and args.put ~= 'add' then
  replace(put_id)
end
for _, hash in ipairs(hashes_to_revoke) do
  revoke_token(hash)
end

-- The new session comes last, so that the sessions revoked above do not count toward the limit.
if args.put == 'add' then
  add(put_id)
elseif args.max_live and args.batch then
  -- This prepares for a login that would otherwise have too many sessions to evict at once.
  evict(records_among(args.among), tonumber(args.max_live))
end

local revoked_ids = table.concat(revoked)
local evicted_ids = table.concat(evicted)
leave_receipt(revoked_ids .. ',' .. evicted_ids)

return reply(published and 'published' or 'done', revoked_ids, evicted_ids)

-- This file writes a value or claims a visitor. The reply is a status. After a claim, pairs of a
-- name and a value follow it.

local holder = args.session or VISITOR

-- Returns the holder's index, which is empty if the holder has no values yet. If the holder cannot
-- be written to, it returns nil or false instead. Only then does the second result count: it is the
-- status with which to reply.
local function open_holder()
  local index = index_of(holder)
  if index and index.damaged then
    return nil, 'damaged'
  end

  if holder == VISITOR then
    if redis.call('HEXISTS', key, CLAIM_FIELD) == 1 then
      return nil, 'ended'
    end
    return index or (args.new_visitor and {}), 'ended'
  end

  local entry = entry_of(holder)
  if entry and entry.damaged then
    return nil, 'damaged'
  end

  local is_kept = entry and entry.keep_until > now
  local record = is_kept and redis.call('HGET', key, TOKEN_FIELD .. entry.hashes[1])
  local is_active = record and header_part(record, AT_STATE) == ACTIVE
  return is_active and (index or {}), 'ended'
end

-- Returns a reply that has all the values in the index.
local function reply_with_values(index)
  local reply = { 'done' }
  for _, item in ipairs(index) do
    local value = value_of(holder, item.name)
    if value then
      reply[#reply + 1] = item.name
      reply[#reply + 1] = value
    end
  end
  return reply
end

-- Claims the visitor for args.owner. The same owner may repeat the claim, so it needs no receipt.
local function claim()
  require_primary()
  if not is_timely() then
    return { 'untimely' }
  end

  local index = index_of(VISITOR)
  local claimant = redis.call('HGET', key, CLAIM_FIELD)
  local claimed_by_another = claimant and claimant ~= args.owner
  if not index or index.damaged or claimed_by_another then
    return { 'ended' }
  end

  if not claimant then
    redis.call('HSET', key, CLAIM_FIELD, args.owner)
    redis.call('PEXPIRE', key, args.keep_for)
  end
  return reply_with_values(index)
end

-- Sets or deletes the value, and returns a status.
--
-- It does not call require_primary, which would let a full server store more data. A replica
-- refuses the write itself.
local function change_value()
  local index, status = open_holder()
  if not index then
    return status
  end

  if args.if_revision then
    -- A value that does not exist has the revision zero.
    local stored = value_of(holder, args.name) or to_bytes(0)
    if string.sub(stored, 1, NUMBER_SIZE) ~= args.if_revision then
      return 'conflict'
    end
  end

  -- Start the new index with all the other values.
  local new_index = {}
  local size = 0
  for _, item in ipairs(index) do
    if item.name ~= args.name then
      new_index[#new_index + 1] = item
      size = size + item.size
    end
  end

  if not args.data then
    redis.call('HDEL', key, VALUE_FIELD .. holder .. args.name)
  elseif #new_index >= tonumber(args.max_names) or size + #args.data > tonumber(args.max_bytes) then
    return 'too large'
  else
    put_value(holder, new_index, args.name, args.data)
  end
  save_index(holder, new_index)

  if args.keep_for then
    redis.call('PEXPIRE', key, args.keep_for)
  end
  return 'done'
end

-- Changes the value at most once, however often go-redis sends the command. The first copy to
-- arrive leaves a receipt with its status, which the other copies find and return.
local function write()
  local receipt_field = RECEIPT_FIELD .. args.revision
  local receipt = redis.call('HGET', key, receipt_field)
  if receipt then
    return { string.sub(receipt, NUMBER_SIZE + 1) }
  end
  if not is_timely() then
    return { 'untimely' }
  end

  local status = change_value()

  -- A later copy that is refused leaves a receipt too, because the first copy may still be on its
  -- way. It does not create the hash for that.
  if status == 'done' or (args.copy ~= '1' and redis.call('PTTL', key) > 0) then
    prune()

    -- No copy takes effect after not_after, so the receipt need last only a little longer.
    local keep_until = tonumber(args.not_after) + 1000
    redis.call('HSET', key, receipt_field, to_bytes(keep_until) .. status)
  end
  return { status }
end

return args.operation == 'claim' and claim() or write()

-- One change to a store, within the writer's quota.
-- Each entry is a key that Redis expires by itself. Two ledgers hold the entries' sizes and their
-- sum, one for entries that last and one for those that expire; `deadlines` says when the latter
-- stop counting.
-- Returns a status, and the sum as text if there is one.
local entry, lasting, expiring, deadlines = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local change, field = ARGV[1], ':' .. ARGV[2]
local base_size = #ARGV[2] + tonumber(ARGV[3])
local quota, ttl_ms = tonumber(ARGV[4]), tonumber(ARGV[5])
local value, expected = ARGV[6], ARGV[7] or false

local time = redis.call('TIME')
local now = time[1] * 1e3 + math.floor(time[2] / 1e3)

local function integer(number)
  return string.format('%.0f', number)
end

local function read(ledger, name)
  return tonumber(redis.call('HGET', ledger, name) or 0)
end

local function forget(ledger, name)
  local size = read(ledger, name)
  if size > 0 then
    redis.call('HDEL', ledger, name)
    if redis.call('HINCRBY', ledger, 'total', integer(-size)) <= 0 then
      redis.call('DEL', ledger)
    end
  end
end

local function forget_expired()
  local names = redis.call('ZRANGEBYSCORE', deadlines, '-inf', '(' .. integer(now), 'LIMIT', 0, 32)
  for _, name in ipairs(names) do
    forget(expiring, name)
    redis.call('ZREM', deadlines, name)
  end
  return #names > 0
end

local function has_room(new_length, old_length)
  if old_length and new_length <= old_length then
    return true
  end
  repeat
    local others = read(lasting, 'total') - read(lasting, field)
      + read(expiring, 'total') - read(expiring, field)
    if others + base_size + new_length <= quota then
      return true
    end
  until not forget_expired()
  return false
end

local function stored_length()
  return redis.call('EXISTS', entry) == 1 and redis.call('STRLEN', entry)
end

-- Brings the ledgers in line with what the entry is now.
local function account()
  forget(lasting, field)
  forget(expiring, field)
  redis.call('ZREM', deadlines, field)
  local length = stored_length()
  if length then
    local left_ms = redis.call('PTTL', entry)
    local ledger = left_ms < 0 and lasting or expiring
    redis.call('HSET', ledger, field, integer(base_size + length))
    redis.call('HINCRBY', ledger, 'total', integer(base_size + length))
    if left_ms >= 0 then
      redis.call('ZADD', deadlines, integer(now + left_ms), field)
    end
  end
  forget_expired()
  -- The bookkeeping goes with the last entry it is about, even if nobody writes again.
  local last = redis.call('ZRANGE', deadlines, -1, -1, 'WITHSCORES')[2]
  if last then
    local after_last = integer(tonumber(last) + 1)
    redis.call('PEXPIREAT', expiring, after_last)
    redis.call('PEXPIREAT', deadlines, after_last)
  end
end

if change == 'delete' then
  redis.call('DEL', entry)
  account()
  return { 'done', 0 }
end

if change == 'increment' then
  -- Lua's numbers are not exact over 64 bits, so Redis adds, and a sum that has no room is undone.
  local old = redis.call('GET', entry)
  local added = redis.pcall('INCRBY', entry, value)
  if type(added) == 'table' then
    if string.find(added.err, 'not an integer', 1, true) then
      return { 'not-a-number', 0 }
    elseif string.find(added.err, 'overflow', 1, true) then
      return { 'overflow', 0 }
    end
    return added
  end
  local sum = redis.call('GET', entry)
  if not has_room(#sum, old and #old) then
    if old then
      redis.call('SET', entry, old, 'KEEPTTL')
    else
      redis.call('DEL', entry)
    end
    return { 'full', 0 }
  end
  if not old and ttl_ms > 0 then
    redis.call('PEXPIRE', entry, integer(ttl_ms))
  end
  account()
  return { 'sum', sum }
end

if change == 'swap' and redis.call('GET', entry) ~= expected then
  return { 'differs', 0 }
end
if not has_room(#value, stored_length()) then
  return { 'full', 0 }
end
if ttl_ms > 0 then
  redis.call('SET', entry, value, 'PX', integer(ttl_ms))
else
  redis.call('SET', entry, value)
end
account()
return { 'done', 0 }

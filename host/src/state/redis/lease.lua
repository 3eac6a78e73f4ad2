-- Takes or renews one lease on a key. The key is a sorted set of the leases' ids, by when they lapse.
-- The arguments after the third are the ids of leases that have ended.
-- Returns 1 if the lease is held.
local id, most, lifetime_ms = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])

local time = redis.call('TIME')
local now = time[1] * 1e3 + math.floor(time[2] / 1e3)

redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', string.format('%.0f', now))
for index = 4, #ARGV do
  redis.call('ZREM', KEYS[1], ARGV[index])
end
if redis.call('ZCARD', KEYS[1]) >= most then
  return 0
end
redis.call('ZADD', KEYS[1], string.format('%.0f', now + lifetime_ms), id)
redis.call('PEXPIRE', KEYS[1], lifetime_ms)
return 1

-- Up to ARGV[2] records whose names come after ARGV[1].
local records, names = KEYS[1], KEYS[2]

local found = {}
for _, name in ipairs(redis.call('ZRANGEBYLEX', names, '(' .. ARGV[1], '+', 'LIMIT', 0, ARGV[2])) do
  found[#found + 1] = redis.call('HGET', records, name) or nil
end
return found

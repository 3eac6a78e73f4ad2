-- The record that each hash in ARGV belongs to, or nil.
local records, hashes = KEYS[1], KEYS[2]

local found = {}
for index, hash in ipairs(ARGV) do
  local name = redis.call('HGET', hashes, hash)
  found[index] = name and redis.call('HGET', records, name)
end
return found

-- Adds a revocation to the stream, and drops a few that have expired.
local stream = KEYS[1]
local record, keep_until, now, capacity = ARGV[1], ARGV[2], tonumber(ARGV[3]), ARGV[4]

redis.call("XADD", stream, "MAXLEN", capacity, "*", "record", record, "until", keep_until)
for _, entry in ipairs(redis.call("XRANGE", stream, "-", "+", "COUNT", 16)) do
  if tonumber(entry[2][4]) < now then
    redis.call("XDEL", stream, entry[1])
  end
end

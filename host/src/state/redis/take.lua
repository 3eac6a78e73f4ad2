-- Decides some equal calls to a token bucket in turn, on Redis's clock. The key holds
-- "TOKENS MICROSECONDS" and expires when the bucket is full again.
-- Returns the tokens held before the first, as text because Redis would cut a number's fraction,
-- or nil for an unknown bucket that may not be created.
local per_second, capacity, cost = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3])
local may_create, max_lifetime_ms = ARGV[4] == '1', tonumber(ARGV[5])
local may_overdraw, calls = ARGV[6] == '1', tonumber(ARGV[7])

local time = redis.call('TIME')
local now = time[1] * 1e6 + time[2]

local tokens, clock_went_back = capacity, false
local stored = redis.call('GET', KEYS[1])
if stored then
  local held, at = string.match(stored, '^(%S+) (%S+)')
  clock_went_back = now < tonumber(at)
  local seconds = math.max(0, now - tonumber(at)) / 1e6
  tokens = math.min(capacity, tonumber(held) + seconds * per_second)
elseif not may_create then
  return false
end

local function keep(left)
  local refill_ms = math.ceil((capacity - left) / per_second * 1e3)
  local lifetime_ms = math.max(1, math.min(refill_ms, max_lifetime_ms))
  redis.call('SET', KEYS[1], string.format('%.17g %.0f', left, now),
    'PX', string.format('%.0f', lifetime_ms))
end

local remaining, has_taken = tokens, false
for _ = 1, calls do
  if cost > 0 and (remaining >= cost or may_overdraw) then
    remaining, has_taken = remaining - cost, true
  end
end

if has_taken then
  keep(remaining)
elseif clock_went_back then
  -- As after a failover. Refilling goes on from now, not from when the clock has caught up.
  keep(tokens)
end
return string.format('%.17g', tokens)

-- wrk itself counts every status under 400 as a success, so count the 200s here.

---@type integer Global, so that `done` can read each thread's.
good = 0

---@type userdata[]
local threads = {}

---@param thread userdata
function setup(thread)
  table.insert(threads, thread)
end

---@param status integer
function response(status)
  if status == 200 then
    good = good + 1
  end
end

---@param summary { requests: integer, duration: integer, errors: table<string, integer> }
function done(summary)
  local all_good = 0
  for _, thread in ipairs(threads) do
    all_good = all_good + thread:get("good")
  end
  local errors = summary.errors
  local broken = errors.connect + errors.read + errors.write + errors.timeout
  print(string.format("counts: %d %d %d %d", summary.requests, all_good, broken, summary.duration))
end

-- For wrk: fetches notes at random, and checks that each has the text that belongs to its id.
-- Its arguments are a token and the number of notes.

local threads, requests = {}, {}
wrong = 0 -- global, so that `done` can get it from a thread

function setup(thread) table.insert(threads, thread) end

function init(args)
  wrk.headers["Authorization"] = "Bearer " .. args[1]
  for id = 1, tonumber(args[2]) do requests[id] = wrk.format("GET", "/notes/" .. id) end
end

function request() return requests[math.random(#requests)] end

function response(status, _, body)
  if status ~= 200 or not body:find('^{"id":(%d+),"text":"note %1"') then wrong = wrong + 1 end
end

function done(summary, latency)
  local failed = summary.errors
  local errors = failed.connect + failed.read + failed.write + failed.timeout
  for _, thread in ipairs(threads) do errors = errors + thread:get("wrong") end
  print("figure requests " .. summary.requests)
  print("figure errors " .. errors)
  print("figure per_second " .. summary.requests / summary.duration * 1e6)
  print("figure p50_ms " .. latency:percentile(50) / 1000)
  print("figure p99_ms " .. latency:percentile(99) / 1000)
end

-- For wrk: of ten requests, one writes a note, one searches and eight fetch a note.
-- Its arguments are a token, and a file in which to list the id of each acknowledged write.

local count, newest, acknowledged = 0, 1, nil

function init(args)
  wrk.headers["Authorization"] = "Bearer " .. args[1]
  acknowledged = assert(io.open(args[2], "a"))
  acknowledged:setvbuf("line")
end

function request()
  count = count + 1
  if count % 10 == 0 then return wrk.format("POST", "/notes", nil, '{"text":"under load"}') end
  if count % 10 == 5 then return wrk.format("GET", "/notes?q=load") end
  return wrk.format("GET", "/notes/" .. math.random(newest))
end

function response(status, _, body)
  if status ~= 201 then return end
  newest = tonumber(body:match('"id":(%d+)'))
  acknowledged:write(newest, "\n")
end

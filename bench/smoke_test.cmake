# Runs the harness for moments, and checks what it reports but no timing.
#   cmake -DBENCH=PROGRAM -DFOLDER=SCRATCH -P smoke_test.cmake

function(bench expected_status)
  execute_process(COMMAND ${BENCH} --output ${FOLDER} --database ${FOLDER}/smoke.db ${ARGN}
    RESULT_VARIABLE status OUTPUT_VARIABLE output ERROR_VARIABLE output)
  if(NOT status STREQUAL expected_status)
    message(FATAL_ERROR "${ARGN} gave ${status}, not ${expected_status}:\n${output}")
  endif()
  set(output "${output}" PARENT_SCOPE)
endfunction()

function(expect_text text pattern)
  if(NOT text MATCHES "${pattern}")
    message(FATAL_ERROR "expected ${pattern} in:\n${text}")
  endif()
endfunction()

function(expect_positive)
  string(JSON value GET "${json}" ${ARGN})
  if(NOT value GREATER 0)
    message(FATAL_ERROR "${ARGN} is ${value}")
  endif()
endfunction()

file(REMOVE_RECURSE ${FOLDER})
bench(0 --contenders copool,asio-channel,asio-local,bare,bare-1txn --probes allocations,idle
  --callers 8 --loop-threads 2 --pool-sizes 1,2 --repeats 1 --duration 0.005 --latency 0.005)
expect_text("${output}" "[0-9]+ of 21 targets met")

file(READ ${FOLDER}/results.json json)
foreach(workload RANGE 7)
  expect_positive(throughput ${workload} to_fastest_peer)
  expect_positive(latency ${workload} contenders copool median p99_us)
endforeach()
expect_positive(throughput 4 contenders asio-local median writes)
expect_positive(probes allocations median write_sqlite)
file(READ ${FOLDER}/results.svg svg)
expect_text("${svg}" "Durable writes.*asio-local.*</svg>")

file(GLOB left RELATIVE ${FOLDER} ${FOLDER}/*)
expect_text("${left}" "^results.json;results.svg$")

bench(2 --callers 0)
expect_text("${output}" "--callers: \"0\" is not a number from 1")

file(WRITE ${FOLDER}/smoke.db "the user's own")
bench(2)
file(READ ${FOLDER}/smoke.db kept)
expect_text("${kept}" "^the user's own$")

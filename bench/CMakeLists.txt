# copool_bench_program(NAME SOURCES...)
function(copool_bench_program name)
  add_executable(${name} ${ARGN})
  target_include_directories(${name} PRIVATE .)
  target_link_libraries(${name} PRIVATE copool::copool)
  copool_warnings(${name})
endfunction()

copool_bench_program(copool_bench
  contenders/built_in.cpp harness/json.cpp harness/main.cpp harness/report.cpp harness/suite.cpp)

# The harness runs these programs, which it finds beside itself. peers.sh adds the Rust and Go ones.
copool_bench_program(copool_probe probes/main.cpp)
add_dependencies(copool_bench copool_probe)

set(server "")
if(TARGET notes_server)
  set(server $<TARGET_FILE:notes_server>)
  add_dependencies(copool_bench notes_server)
endif()
target_compile_definitions(copool_bench PRIVATE COPOOL_BENCH_SERVER="${server}"
  COPOOL_BENCH_SERVER_SCRIPT="${CMAKE_CURRENT_SOURCE_DIR}/server/run.sh")

copool_bench_program(copool_count count/main.cpp count/slow_clock.cpp)

find_path(SOCI_INCLUDE_DIR soci/sqlite3/soci-sqlite3.h)
find_library(SOCI_CORE_LIBRARY soci_core)
find_library(SOCI_SQLITE3_LIBRARY soci_sqlite3)
if(SOCI_INCLUDE_DIR AND SOCI_CORE_LIBRARY AND SOCI_SQLITE3_LIBRARY)
  copool_bench_program(peer_soci contenders/soci.cpp)
  target_include_directories(peer_soci SYSTEM PRIVATE ${SOCI_INCLUDE_DIR})
  target_link_libraries(peer_soci PRIVATE ${SOCI_SQLITE3_LIBRARY} ${SOCI_CORE_LIBRARY})
  add_dependencies(copool_bench peer_soci)
endif()

if(COPOOL_BUILD_TESTS)
  add_test(NAME Bench.Smoke COMMAND ${CMAKE_COMMAND} -DBENCH=$<TARGET_FILE:copool_bench>
    -DFOLDER=${CMAKE_CURRENT_BINARY_DIR}/smoke -P ${CMAKE_CURRENT_SOURCE_DIR}/smoke_test.cmake)
endif()

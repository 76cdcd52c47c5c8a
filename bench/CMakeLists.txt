# copool_bench_program(NAME SOURCES...)
function(copool_bench_program name)
  add_executable(${name} ${ARGN})
  target_include_directories(${name} PRIVATE .)
  target_link_libraries(${name} PRIVATE copool::copool)
  copool_warnings(${name})
endfunction()

copool_bench_program(copool_bench
  contenders/built_in.cpp harness/main.cpp harness/report.cpp harness/suite.cpp)

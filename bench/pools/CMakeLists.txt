if(COPOOL_WITH_POSTGRES)
  add_executable(copool_bench_pools main.cpp)
  target_include_directories(copool_bench_pools PRIVATE ..)
  target_link_libraries(copool_bench_pools PRIVATE copool::postgres)
  target_compile_definitions(copool_bench_pools PRIVATE
    COPOOL_PGBENCH_SCRIPTS="${CMAKE_CURRENT_SOURCE_DIR}")
  copool_warnings(copool_bench_pools)
endif()

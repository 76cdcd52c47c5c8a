add_library(sqlite_test_support STATIC db_test.cpp)
target_link_libraries(sqlite_test_support PUBLIC copool_test_support)
target_precompile_headers(sqlite_test_support REUSE_FROM copool_test_support)
copool_warnings(sqlite_test_support)

copool_test(sqlite
  attached_test.cpp
  batch_test.cpp
  changes_test.cpp
  connection_test.cpp
  database_test.cpp
  deadline_test.cpp
  executor_test.cpp
  quick_reads_test.cpp
  replacement_test.cpp
  scheduler_test.cpp
  tokens_test.cpp
  transaction_test.cpp
  upkeep_test.cpp)
target_link_libraries(sqlite_test PRIVATE sqlite_test_support)

copool_refusal(Closure.WithoutAConnectionGetsAReadableError refused_closure "copool: a closure takes")

add_subdirectory(gcc12)
add_subdirectory(lifecycle)
add_subdirectory(mistakes)
add_subdirectory(system)

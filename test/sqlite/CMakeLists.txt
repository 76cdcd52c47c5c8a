add_library(sqlite_test_support STATIC db_test.cpp)
target_link_libraries(sqlite_test_support PUBLIC copool_test_support)
target_precompile_headers(sqlite_test_support REUSE_FROM copool_test_support)
copool_warnings(sqlite_test_support)

copool_test(sqlite
  storage/attached_test.cpp
  run/batch_test.cpp
  changes_test.cpp
  connection/connection_test.cpp
  storage/database_test.cpp
  run/deadline_test.cpp
  run/executor_test.cpp
  run/quick_reads_test.cpp
  storage/replacement_test.cpp
  schedule/scheduler_test.cpp
  tokens_test.cpp
  run/transaction_test.cpp
  storage/maintenance_test.cpp)
target_link_libraries(sqlite_test PRIVATE sqlite_test_support)

copool_refusal(Closure.WithoutAConnectionGetsAReadableError refused_closure "copool: a closure takes")

add_subdirectory(gcc12)
add_subdirectory(lifecycle)
add_subdirectory(connection/mistakes)
add_subdirectory(statements)
add_subdirectory(system)

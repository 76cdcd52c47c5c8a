copool_test(statements
  accounting_test.cpp
  in_place_test.cpp
  kept_snapshot_test.cpp
  never_waits_test.cpp
  results_test.cpp
  shared_writes_test.cpp
  tune_test.cpp)
target_link_libraries(statements_test PRIVATE sqlite_test_support)

copool_refusal(Closure.ThatReturnsAStatementGetsAReadableError refused_statement
  "copool: this closure returns a statement that never runs")

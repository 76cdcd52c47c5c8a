copool_test_program(values
  both_test.cpp
  causes_test.cpp
  json_library.cpp
  parameters_test.cpp
  round_trip_test.cpp
  rows_test.cpp
  sqlite_only_test.cpp
  sqlite_stream_test.cpp
  stream_test.cpp
  values_test.cpp)
add_test(NAME Values.OnSqlite COMMAND values_test --gtest_filter=*/Sqlite)

if(COPOOL_WITH_POSTGRES)
  target_sources(values_test PRIVATE postgres_only_test.cpp)
  target_link_libraries(values_test PRIVATE copool::postgres)
  target_compile_definitions(values_test PRIVATE COPOOL_WITH_POSTGRES)
  add_test(NAME Values.OnPostgres COMMAND ${PROJECT_SOURCE_DIR}/test/postgres/cluster.sh run
    $<TARGET_FILE:values_test> --gtest_filter=*/Postgres*)
endif()

# Seven errors, each of them one of copool's own, and no eighth.
string(REPEAT "copool: .*" 7 seven_refusals)
copool_refusal(Values.AnUnsupportedTypeGetsOneReadableError refused_types "${seven_refusals}")
string(REPEAT "error: .*" 8 eight_errors)
set_tests_properties(Values.AnUnsupportedTypeGetsOneReadableError PROPERTIES
  FAIL_REGULAR_EXPRESSION "${eight_errors}")

copool_test_program(postgres
  failover_test.cpp
  pg_pool_test.cpp
  stopping_test.cpp
  query_test.cpp
  transaction_test.cpp
  check_in_test.cpp
  connect_test.cpp
  copy_test.cpp
  listen_test.cpp
  one_statement_test.cpp
  pooler_test.cpp
  settings_test.cpp
  statistics_test.cpp)
target_link_libraries(postgres_test PRIVATE copool::postgres)

# One entry, so that all the tests share one cluster. GTEST_FILTER picks among them.
add_test(NAME Postgres.AgainstARealPrimaryAndReplica
  COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/cluster.sh run $<TARGET_FILE:postgres_test>)
target_compile_definitions(postgres_test PRIVATE
  COPOOL_CLUSTER_SCRIPT="${CMAKE_CURRENT_SOURCE_DIR}/cluster.sh")

# A program of its own, since it starts itself as a child many times, and replaces send().
copool_test_program(postgres_migrations migrations_test.cpp)
target_link_libraries(postgres_migrations_test PRIVATE copool::postgres)
add_test(NAME Postgres.Migrations
  COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/cluster.sh run $<TARGET_FILE:postgres_migrations_test>)
target_compile_definitions(postgres_migrations_test PRIVATE
  COPOOL_CLUSTER_SCRIPT="${CMAKE_CURRENT_SOURCE_DIR}/cluster.sh"
  FORMAT_2="${PROJECT_SOURCE_DIR}/test/migrations/format-2")

# Each is a whole program of tests, and the sanitizers slow it down.
set_tests_properties(Postgres.AgainstARealPrimaryAndReplica Postgres.Migrations
  PROPERTIES TIMEOUT 600)

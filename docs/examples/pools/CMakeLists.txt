copool_example(generic)

# Its test needs a server, so it runs beside a throwaway one.
if(COPOOL_WITH_POSTGRES)
  add_executable(example_postgres postgres.cpp)
  target_link_libraries(example_postgres PRIVATE copool::postgres)
  copool_warnings(example_postgres)
  add_test(NAME Example.postgres
    COMMAND ${PROJECT_SOURCE_DIR}/test/postgres/cluster.sh run
      sh -c "exec \"$0\" \"$COPOOL_PG_PRIMARY\"" $<TARGET_FILE:example_postgres>)
endif()

copool_test(migrations
  foreign_keys_test.cpp
  format_test.cpp
  history_test.cpp
  load_test.cpp
  processes_test.cpp
  sqlite_test.cpp
  transactions_test.cpp)
target_link_libraries(migrations_test PRIVATE sqlite_test_support)
target_compile_definitions(migrations_test PRIVATE FORMAT_2="${CMAKE_CURRENT_SOURCE_DIR}/format-2")
copool_embed_migrations(migrations_test format-2/schema)

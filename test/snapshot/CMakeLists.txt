copool_test(snapshot
  format_test.cpp
  interruption_test.cpp
  lock_test.cpp
  order_test.cpp
  snapshot_store_test.cpp)
target_link_libraries(snapshot_test PRIVATE sqlite_test_support)
target_compile_definitions(snapshot_test PRIVATE FORMAT_1="${CMAKE_CURRENT_SOURCE_DIR}/format-1")

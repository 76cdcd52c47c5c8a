copool_test(lifecycle
  backup_test.cpp
  corruption_test.cpp
  external_test.cpp
  files_test.cpp
  integrity_test.cpp
  lifecycle_test.cpp
  litestream_test.cpp)
target_link_libraries(lifecycle_test PRIVATE sqlite_test_support)

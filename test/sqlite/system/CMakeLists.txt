copool_test(system
  access_test.cpp
  container_test.cpp
  descriptors_test.cpp
  fork_test.cpp)
target_link_libraries(system_test PRIVATE sqlite_test_support)

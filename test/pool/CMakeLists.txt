copool_test(pool
  check_in_test.cpp
  checkout_test.cpp
  limits_test.cpp
  stress_test.cpp
  upkeep_test.cpp)

add_library(not_poolable OBJECT EXCLUDE_FROM_ALL not_poolable.cxx)
target_link_libraries(not_poolable PRIVATE copool::copool)
add_test(NAME Poolable.ATypeThatIsNotGetsAReadableError
  COMMAND ${CMAKE_COMMAND} --build ${PROJECT_BINARY_DIR} --target not_poolable)
set_tests_properties(Poolable.ATypeThatIsNotGetsAReadableError PROPERTIES
  PASS_REGULAR_EXPRESSION "copool: Pool<C> needs a type" RESOURCE_LOCK build_tree)

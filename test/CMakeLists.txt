include(GoogleTest)

add_library(copool_test_support STATIC
  support/child.cpp
  support/faults.cpp
  support/fixture.cpp
  support/log_capture.cpp
  support/manual_clock.cpp
  support/temp_dir.cpp)
target_include_directories(copool_test_support PUBLIC . ${PROJECT_SOURCE_DIR}/src)
target_link_libraries(copool_test_support PUBLIC copool::copool GTest::gmock)
# Other people's headers only, so that a change to ours does not rebuild it.
target_precompile_headers(copool_test_support PRIVATE
  <boost/asio/co_spawn.hpp> <boost/asio/io_context.hpp> <boost/asio/thread_pool.hpp>
  <boost/asio/use_awaitable.hpp> <boost/asio/experimental/awaitable_operators.hpp>
  <boost/pfr/core.hpp> <gmock/gmock.h> <spdlog/fmt/fmt.h> <filesystem> <future>)
copool_warnings(copool_test_support)

# copool_test_program(NAME SOURCES...) makes the test program NAME_test.
function(copool_test_program name)
  add_executable(${name}_test ${ARGN})
  target_link_libraries(${name}_test PRIVATE copool_test_support GTest::gmock_main)
  target_precompile_headers(${name}_test REUSE_FROM copool_test_support)
  copool_warnings(${name}_test)
endfunction()

# copool_test(NAME SOURCES...) also gives each of its tests to CTest.
function(copool_test name)
  copool_test_program(${name} ${ARGN})
  gtest_discover_tests(${name}_test DISCOVERY_MODE PRE_TEST DISCOVERY_TIMEOUT 60 NO_PRETTY_VALUES)
endfunction()

# copool_refusal(TEST NAME MESSAGE) passes if compiling NAME.cxx fails with MESSAGE.
function(copool_refusal test name message)
  add_library(${name} OBJECT EXCLUDE_FROM_ALL ${name}.cxx)
  target_link_libraries(${name} PRIVATE copool::copool)
  add_test(NAME ${test} COMMAND ${CMAKE_COMMAND} --build ${PROJECT_BINARY_DIR} --target ${name})
  set_tests_properties(${test} PROPERTIES
    PASS_REGULAR_EXPRESSION "static assertion failed[^\n]*${message}" RESOURCE_LOCK build_tree)
endfunction()

add_subdirectory(core)
add_subdirectory(pool)
add_subdirectory(sqlite)
add_subdirectory(values)
add_subdirectory(migrations)
add_subdirectory(snapshot)
add_subdirectory(observe)
add_subdirectory(torture)
add_subdirectory(docs)
if(COPOOL_TEST_RELEASES)
  add_subdirectory(compatibility)
endif()
if(COPOOL_WITH_POSTGRES)
  add_subdirectory(postgres)
endif()

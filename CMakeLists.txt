cmake_minimum_required(VERSION 3.25)
project(copool VERSION 0.1.0 DESCRIPTION "Async database pools for Boost.Asio" LANGUAGES CXX)

include(third_party/libpq.cmake)
option(COPOOL_WITH_POSTGRES "Build copool::postgres (needs libpq)" ${copool_libpq_found})
option(COPOOL_INSTALL "Install copool's libraries and headers" ${PROJECT_IS_TOP_LEVEL})
option(COPOOL_BUILD_TESTS "Build the tests (needs GoogleTest)" OFF)
option(COPOOL_TEST_RELEASES "With the tests, build and run the examples of earlier releases" OFF)
option(COPOOL_BUILD_EXAMPLES "Build the examples in docs/examples" OFF)
option(COPOOL_BUILD_BENCH "Build the benchmark" OFF)
option(COPOOL_WERROR "Treat warnings in copool's own code as errors" OFF)
option(COPOOL_UNITY "Compile each part of the library as one file, which is much quicker" ON)

set(CMAKE_CXX_SCAN_FOR_MODULES OFF)

include(GNUInstallDirs)
include(third_party/dependencies.cmake)

# Warnings are private to each target, so they never reach a user's code.
function(copool_warnings target)
  target_compile_options(${target} PRIVATE
    -Wall -Wextra -Wpedantic -Wshadow -Wconversion
    $<$<CXX_COMPILER_ID:Clang,AppleClang>:-Wthread-safety>
    # In a unity build GCC takes each file for a header, and so objects to its local types.
    $<$<CXX_COMPILER_ID:GNU>:-Wno-subobject-linkage>
    $<$<BOOL:${COPOOL_WERROR}>:-Werror>)
endfunction()

add_subdirectory(src)

if(COPOOL_BUILD_TESTS)
  enable_testing()
  add_subdirectory(test)
endif()
if(COPOOL_BUILD_EXAMPLES)
  add_subdirectory(docs/examples)
endif()
if(COPOOL_BUILD_BENCH)
  add_subdirectory(bench)
  add_subdirectory(bench/pools)
endif()

# A user's project. The checks copy it out of the checkout, with the README's example as hello.cpp.
cmake_minimum_required(VERSION 3.25)
project(consumer CXX)
enable_testing()

if(ROUTE STREQUAL "FetchContent")
  include(FetchContent)
  FetchContent_Declare(copool GIT_REPOSITORY ${COPOOL_URL} GIT_TAG main
    SOURCE_DIR ${PROJECT_SOURCE_DIR}/copool BINARY_DIR ${PROJECT_BINARY_DIR}/copool)
  FetchContent_MakeAvailable(copool)
elseif(ROUTE STREQUAL "add_subdirectory")
  add_subdirectory(copool)
else()
  find_package(copool REQUIRED COMPONENTS ${COMPONENTS})
endif()

add_executable(hello hello.cpp)
target_link_libraries(hello PRIVATE copool::copool)
if("postgres" IN_LIST COMPONENTS)
  target_link_libraries(hello PRIVATE copool::postgres)
endif()

add_executable(steps steps.cpp)
target_link_libraries(steps PRIVATE copool::copool)
copool_embed_migrations(steps schema)

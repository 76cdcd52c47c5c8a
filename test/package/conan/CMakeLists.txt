cmake_minimum_required(VERSION 3.15)
project(test_package CXX)

find_package(copool REQUIRED)
add_executable(round_trip round_trip.cpp)
target_link_libraries(round_trip PRIVATE copool::copool)

if(WITH_POSTGRES)
  target_link_libraries(round_trip PRIVATE copool::postgres)
  target_compile_definitions(round_trip PRIVATE WITH_POSTGRES)
endif()

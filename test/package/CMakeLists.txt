# A user's project: check_install.sh builds it against an installed copool.
cmake_minimum_required(VERSION 3.25)
project(consumer CXX)

find_package(copool REQUIRED)
add_executable(hello hello.cpp)
target_link_libraries(hello PRIVATE copool::copool)

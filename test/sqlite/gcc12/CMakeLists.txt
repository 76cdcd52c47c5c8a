add_executable(gcc12_safe closures.cpp)
target_link_libraries(gcc12_safe PRIVATE copool::copool)
add_test(NAME Gcc12.TheSafeClosureFormsRunClean COMMAND gcc12_safe)

if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND CMAKE_CXX_COMPILER_VERSION VERSION_LESS 13)
  target_compile_options(gcc12_safe PRIVATE -fsanitize=address)
  target_link_options(gcc12_safe PRIVATE -fsanitize=address)

  add_library(gcc12_unsafe OBJECT EXCLUDE_FROM_ALL closures.cpp)
  target_link_libraries(gcc12_unsafe PRIVATE copool::copool)
  target_compile_definitions(gcc12_unsafe PRIVATE UNSAFE)
  add_test(NAME Gcc12.AnOwningTemporaryClosureDoesNotCompile
    COMMAND ${CMAKE_COMMAND} --build ${PROJECT_BINARY_DIR} --target gcc12_unsafe)
  set_tests_properties(Gcc12.AnOwningTemporaryClosureDoesNotCompile PROPERTIES
    RESOURCE_LOCK build_tree
    PASS_REGULAR_EXPRESSION "static assertion failed: copool: GCC 12 destroys")
endif()

# In a unity build GCC takes each file for a header, and so objects to its local types.
add_compile_options($<$<CXX_COMPILER_ID:GNU>:-Wno-subobject-linkage>)

# copool_example(NAME [LIBRARIES...]) builds NAME.cpp as example_NAME, and runs it as a test.
function(copool_example name)
  add_executable(example_${name} ${name}.cpp)
  target_link_libraries(example_${name} PRIVATE copool::copool ${ARGN})
  copool_warnings(example_${name})
  add_test(NAME Example.${name} COMMAND example_${name})
endfunction()

copool_example(demo)
copool_example(hello)
set_tests_properties(Example.hello PROPERTIES PASS_REGULAR_EXPRESSION "Ada is on disk")
copool_example(manual)
copool_example(storage)
copool_example(tutorial)
add_subdirectory(pools)
add_subdirectory(server)

# The example programs of each release, built and run against today's library. They are never
# edited: if one fails, it is the library that must change.
set(release ${CMAKE_CURRENT_SOURCE_DIR}/23b1ed0)

add_test(NAME Compatibility.TheReleasedFilesAreUnchanged
  COMMAND sha256sum --check --quiet ${release}.sha256 WORKING_DIRECTORY ${release})

# released_program(NAME LIBRARY SOURCES...)
function(released_program name library)
  list(TRANSFORM ARGN PREPEND ${release}/)
  add_executable(released_${name} ${ARGN})
  target_link_libraries(released_${name} PRIVATE ${library})
endfunction()

foreach(source demo hello manual storage tutorial pools/generic)
  cmake_path(GET source FILENAME name)
  released_program(${name} copool::copool ${source}.cpp)
  add_test(NAME Compatibility.${name} COMMAND released_${name})
endforeach()
set_tests_properties(Compatibility.hello PROPERTIES PASS_REGULAR_EXPRESSION "Ada is on disk")

add_executable(own_names own_names.cpp)
target_link_libraries(own_names PRIVATE copool::copool)
add_test(NAME Compatibility.OwnNamesAndConversionsStillWin COMMAND own_names)

released_program(server copool::copool server/app.cpp server/http.cpp server/main.cpp)
target_compile_definitions(released_server PRIVATE BOOST_JSON_NO_LIB BOOST_CONTAINER_NO_LIB)
add_test(NAME Compatibility.server
  COMMAND python3 ${release}/server/server_test.py $<TARGET_FILE:released_server> Routes)

if(COPOOL_WITH_POSTGRES)
  released_program(postgres copool::postgres pools/postgres.cpp)
  add_test(NAME Compatibility.postgres
    COMMAND ${PROJECT_SOURCE_DIR}/test/postgres/cluster.sh run
      sh -c "exec \"$0\" \"$COPOOL_PG_PRIMARY\"" $<TARGET_FILE:released_postgres>)
endif()

copool_test(observe handles_test.cpp registry_test.cpp statements_test.cpp)
target_link_libraries(observe_test PRIVATE sqlite_test_support)

if(COPOOL_BUILD_EXAMPLES)
  foreach(group Routes Load)
    add_test(NAME Server.${group}
      COMMAND python3 ${CMAKE_CURRENT_SOURCE_DIR}/server_test.py $<TARGET_FILE:notes_server> ${group})
  endforeach()
endif()

# The manual against the code, and the proof that each of those checks can fail.
foreach(group Manual Checks)
  add_test(NAME Docs.${group} COMMAND python3 -B ${CMAKE_CURRENT_SOURCE_DIR}/docs_test.py ${group})
endforeach()

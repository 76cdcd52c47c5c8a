# The tests that also run against a library with a safeguard taken out.
add_library(torture_checks OBJECT disk.cpp order_test.cpp storage_test.cpp torture.cpp)
target_link_libraries(torture_checks PUBLIC sqlite_test_support)
target_precompile_headers(torture_checks REUSE_FROM copool_test_support)
copool_warnings(torture_checks)

copool_test(torture chaos_test.cpp differential_test.cpp soak_test.cpp sql_generator.cpp
  sql_model.cpp)
target_link_libraries(torture_test PRIVATE torture_checks)

# It has its own copies of the parsers, so that they run under AddressSanitizer in every preset but
# tsan. They need neither Asio nor libpq.
set(parsers
  core/conversion_site.cpp
  core/error.cpp
  core/values/binding.cpp
  core/values/column_reader.cpp
  core/values/time_text.cpp
  postgres/connection/array_text.cpp
  postgres/connection/placeholders.cpp
  postgres/connection/sql_text.cpp
  sqlite/connection/placeholders.cpp
  sqlite/connection/sql_text.cpp)
list(TRANSFORM parsers PREPEND ${PROJECT_SOURCE_DIR}/src/)
add_executable(parser_fuzz parser_fuzz.cpp ${parsers})
target_compile_features(parser_fuzz PRIVATE cxx_std_23)
target_include_directories(parser_fuzz PRIVATE ${PROJECT_SOURCE_DIR}/include ${PROJECT_SOURCE_DIR}/src)
target_link_libraries(parser_fuzz PRIVATE
  Boost::headers GTest::gtest_main SQLite::SQLite3 spdlog::spdlog)
if(NOT CMAKE_CXX_FLAGS MATCHES "-fsanitize")
  target_compile_options(parser_fuzz PRIVATE -fsanitize=address,undefined -fno-sanitize-recover=all)
  target_link_options(parser_fuzz PRIVATE -fsanitize=address,undefined)
endif()
copool_warnings(parser_fuzz)
add_test(NAME Torture.ParserFuzz COMMAND parser_fuzz)

add_executable(sabotaged_test)
target_link_libraries(sabotaged_test PRIVATE torture_checks GTest::gmock_main)
# A unity build brings in the originals too. The linker keeps the first definition, which is ours.
target_link_options(sabotaged_test PRIVATE LINKER:--allow-multiple-definition)

# sabotage(NAME FILE OLD NEW TEST COMPLAINT) links sabotaged_test with a copy of src/FILE that has
# NEW for OLD, ahead of the library. The test Sabotage.NAME passes if TEST then says COMPLAINT.
function(sabotage name file old new test complaint)
  set(original ${PROJECT_SOURCE_DIR}/src/${file})
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${original})
  file(READ ${original} code)
  string(REPLACE "${old}" "${new}" changed "${code}")
  if(changed STREQUAL code)
    message(FATAL_ERROR "src/${file} no longer has \"${old}\": update the sabotage ${name}.")
  endif()
  file(CONFIGURE OUTPUT ${name}.cpp CONTENT "@changed@" @ONLY)
  target_sources(sabotaged_test PRIVATE ${CMAKE_CURRENT_BINARY_DIR}/${name}.cpp)
  add_test(NAME Sabotage.${name} COMMAND sabotaged_test --gtest_filter=${test})
  set_tests_properties(Sabotage.${name} PROPERTIES PASS_REGULAR_EXPRESSION "${complaint}")
endfunction()

sabotage(NoSharedSync sqlite/storage/wal.cpp
  "wal->pMethods->xSync(wal, SQLITE_SYNC_NORMAL)" "SQLITE_OK"
  "*PowerCut*/SharedSync" "was acknowledged, and is lost")
sabotage(LooseSnapshots sqlite/schedule/scheduler.cpp
  "job->ticket >= worker.snapshot_ticket" "job->ticket >= next_ticket_"
  "*Order.NoReadMisses*/SharedSync" "missed a write")
sabotage(StaleKeptSnapshot sqlite/connection/shortcuts.cpp
  "may_reuse && header_.is_unchanged()" "may_reuse"
  "*Order.NorOneThatFollows*/SharedSync" "read from an old snapshot")

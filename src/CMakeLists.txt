# copool_library(TARGET EXPORTED_AS)
function(copool_library target exported_as)
  add_library(${target})
  add_library(copool::${exported_as} ALIAS ${target})
  target_include_directories(${target} PRIVATE ${PROJECT_SOURCE_DIR}/src)
  # Parsing Asio is most of what a file costs, so a unity build compiles each part as one.
  # No symbol is marked for export, so a user's hidden visibility must not reach these targets.
  set_target_properties(${target} PROPERTIES
    EXPORT_NAME ${exported_as}
    UNITY_BUILD ${COPOOL_UNITY}
    CXX_VISIBILITY_PRESET default
    VERSION ${PROJECT_VERSION}
    SOVERSION ${PROJECT_VERSION_MAJOR}.${PROJECT_VERSION_MINOR})
  copool_warnings(${target})
endfunction()

copool_library(copool copool)
add_subdirectory(core)
add_subdirectory(migrations)
add_subdirectory(pool)
add_subdirectory(stream)
add_subdirectory(sqlite)
add_subdirectory(snapshot)
add_subdirectory(observe)

set_target_properties(copool PROPERTIES UNITY_BUILD_MODE GROUP)
get_target_property(sources copool SOURCES)
foreach(source IN LISTS sources)
  # Each folder directly under src is one unity file.
  cmake_path(RELATIVE_PATH source OUTPUT_VARIABLE relative)
  string(REGEX MATCH "^[^/]+" part ${relative})
  set_source_files_properties(${source} PROPERTIES UNITY_GROUP ${part})
endforeach()

target_compile_features(copool PUBLIC cxx_std_23)
target_include_directories(copool PUBLIC
  $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include> $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
target_link_libraries(copool PUBLIC Boost::headers SQLite::SQLite3 spdlog::spdlog Threads::Threads)

if(COPOOL_WITH_POSTGRES)
  add_subdirectory(postgres)
endif()
if(COPOOL_INSTALL)
  include(install.cmake)
endif()

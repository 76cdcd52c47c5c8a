add_library(copool)
add_library(copool::copool ALIAS copool)
add_subdirectory(core)
add_subdirectory(pool)
add_subdirectory(sqlite)
add_subdirectory(snapshot)
add_subdirectory(observe)

# Parsing Asio is most of what a file costs, so a unity build compiles each part as one.
set_target_properties(copool PROPERTIES UNITY_BUILD ${COPOOL_UNITY} UNITY_BUILD_MODE GROUP)
get_target_property(sources copool SOURCES)
foreach(source IN LISTS sources)
  cmake_path(GET source PARENT_PATH folder)
  cmake_path(GET folder FILENAME part)
  set_source_files_properties(${source} PROPERTIES UNITY_GROUP ${part})
endforeach()

target_compile_features(copool PUBLIC cxx_std_23)
target_include_directories(copool
  PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include> $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>
  PRIVATE ${CMAKE_CURRENT_SOURCE_DIR})
target_link_libraries(copool PUBLIC Boost::headers SQLite::SQLite3 spdlog::spdlog Threads::Threads)
set_target_properties(copool PROPERTIES
  VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR}.${PROJECT_VERSION_MINOR})
copool_warnings(copool)

include(CMakePackageConfigHelpers)
set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/copool)
configure_package_config_file(${PROJECT_SOURCE_DIR}/third_party/copool-config.cmake.in
  copool-config.cmake INSTALL_DESTINATION ${package_dir})
write_basic_package_version_file(copool-config-version.cmake COMPATIBILITY AnyNewerVersion)

install(TARGETS copool EXPORT copool-targets)
install(EXPORT copool-targets NAMESPACE copool:: DESTINATION ${package_dir})
install(DIRECTORY ${PROJECT_SOURCE_DIR}/include/copool TYPE INCLUDE PATTERN "postgres*" EXCLUDE)
install(FILES
  ${CMAKE_CURRENT_BINARY_DIR}/copool-config.cmake
  ${CMAKE_CURRENT_BINARY_DIR}/copool-config-version.cmake
  DESTINATION ${package_dir})

if(COPOOL_WITH_POSTGRES)
  add_subdirectory(postgres)
endif()

include(CMakePackageConfigHelpers)
set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/copool)
set(headers ${PROJECT_SOURCE_DIR}/include/copool)

configure_package_config_file(${PROJECT_SOURCE_DIR}/third_party/copool-config.cmake.in
  copool-config.cmake INSTALL_DESTINATION ${package_dir})
write_basic_package_version_file(copool-config-version.cmake COMPATIBILITY AnyNewerVersion)
install(FILES
  ${CMAKE_CURRENT_BINARY_DIR}/copool-config.cmake
  ${CMAKE_CURRENT_BINARY_DIR}/copool-config-version.cmake
  migrations/copool-embed.cmake
  DESTINATION ${package_dir})
install(FILES ${PROJECT_SOURCE_DIR}/LICENSE DESTINATION ${CMAKE_INSTALL_DATADIR}/doc/copool)

install(TARGETS copool EXPORT copool-targets)
install(EXPORT copool-targets NAMESPACE copool:: DESTINATION ${package_dir})
install(DIRECTORY ${headers} TYPE INCLUDE PATTERN "postgres*" EXCLUDE)

if(COPOOL_WITH_POSTGRES)
  # A program's own run path does not help one shared library to find the other.
  set_property(TARGET copool_postgres APPEND PROPERTY INSTALL_RPATH $ORIGIN)
  install(TARGETS copool_postgres EXPORT copool-postgres-targets)
  install(EXPORT copool-postgres-targets NAMESPACE copool:: DESTINATION ${package_dir})
  install(FILES ${PROJECT_SOURCE_DIR}/third_party/libpq.cmake DESTINATION ${package_dir})
  install(DIRECTORY ${headers}/postgres DESTINATION ${CMAKE_INSTALL_INCLUDEDIR}/copool)
  install(FILES ${headers}/postgres.hpp DESTINATION ${CMAKE_INSTALL_INCLUDEDIR}/copool)
endif()

add_library(copool_postgres
  call.cpp
  cursor.cpp
  dial.cpp
  interrupter.cpp
  pool.cpp
  session.cpp
  sql_text.cpp
  wire.cpp)
add_library(copool::postgres ALIAS copool_postgres)
target_include_directories(copool_postgres PRIVATE ${PROJECT_SOURCE_DIR}/src)
target_link_libraries(copool_postgres PUBLIC copool::copool PostgreSQL::PostgreSQL)
set_target_properties(copool_postgres PROPERTIES EXPORT_NAME postgres UNITY_BUILD ${COPOOL_UNITY}
  VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR}.${PROJECT_VERSION_MINOR})
copool_warnings(copool_postgres)

install(TARGETS copool_postgres EXPORT copool-postgres-targets)
install(EXPORT copool-postgres-targets NAMESPACE copool:: DESTINATION ${package_dir})
set(headers ${PROJECT_SOURCE_DIR}/include/copool)
install(DIRECTORY ${headers}/postgres DESTINATION ${CMAKE_INSTALL_INCLUDEDIR}/copool)
install(FILES ${headers}/postgres.hpp DESTINATION ${CMAKE_INSTALL_INCLUDEDIR}/copool)

copool_library(copool_postgres postgres)
target_sources(copool_postgres PRIVATE
  call.cpp
  core_runs.cpp
  cursor.cpp
  dial.cpp
  interrupter.cpp
  link.cpp
  pool.cpp
  session.cpp
  sql_text.cpp
  wire.cpp)
target_link_libraries(copool_postgres PUBLIC copool::copool PostgreSQL::PostgreSQL)

# Inside another project, it is built only if that project uses it.
if(NOT PROJECT_IS_TOP_LEVEL AND NOT COPOOL_INSTALL)
  set_target_properties(copool_postgres PROPERTIES EXCLUDE_FROM_ALL ON)
endif()

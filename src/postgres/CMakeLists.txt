copool_library(copool_postgres postgres)
target_sources(copool_postgres PRIVATE
  arguments.cpp
  call.cpp
  connection_string.cpp
  connector.cpp
  copy.cpp
  core_runs.cpp
  cursor.cpp
  dial.cpp
  interrupter.cpp
  lag_monitor.cpp
  link.cpp
  listen_connect.cpp
  listener.cpp
  pool.cpp
  server_message.cpp
  session.cpp
  session_pin.cpp
  session_state.cpp
  session_statements.cpp
  socket_wait.cpp
  sql_text.cpp
  wire.cpp)
target_link_libraries(copool_postgres PUBLIC copool::copool PostgreSQL::PostgreSQL)

# Inside another project, it is built only if that project uses it.
if(NOT PROJECT_IS_TOP_LEVEL AND NOT COPOOL_INSTALL)
  set_target_properties(copool_postgres PROPERTIES EXCLUDE_FROM_ALL ON)
endif()

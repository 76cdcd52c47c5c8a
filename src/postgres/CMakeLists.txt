copool_library(copool_postgres postgres)
target_sources(copool_postgres PRIVATE
  call.cpp
  connection/answer_buffer.cpp
  connection/arguments.cpp
  connection/array_text.cpp
  connection/batch.cpp
  connection/cell.cpp
  connection/connect.cpp
  connection/connection_string.cpp
  connection/copy.cpp
  connection/cursor.cpp
  connection/interrupter.cpp
  connection/placeholders.cpp
  connection/protocol.cpp
  connection/server_message.cpp
  connection/session.cpp
  connection/session_bulk.cpp
  connection/session_nonblocking.cpp
  connection/session_pin.cpp
  connection/session_setup.cpp
  connection/session_state.cpp
  connection/session_statements.cpp
  connection/socket_wait.cpp
  connection/sql_text.cpp
  connection/text_row.cpp
  lag_monitor.cpp
  listen/listen_connect.cpp
  listen/listener.cpp
  loop_call.cpp
  migrate.cpp
  migration_database.cpp
  pool.cpp
  run_deadlines.cpp
  stream.cpp
  worker_connect.cpp)
target_link_libraries(copool_postgres PUBLIC copool::copool PostgreSQL::PostgreSQL)

# Inside another project, it is built only if that project uses it.
if(NOT PROJECT_IS_TOP_LEVEL AND NOT COPOOL_INSTALL)
  set_target_properties(copool_postgres PROPERTIES EXCLUDE_FROM_ALL ON)
endif()

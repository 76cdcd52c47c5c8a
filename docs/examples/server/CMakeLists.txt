add_executable(notes_server app.cpp http.cpp main.cpp)
target_link_libraries(notes_server PRIVATE copool::copool)
copool_embed_migrations(notes_server schema)
# Boost.JSON is compiled in main.cpp, so no Boost library is linked.
target_compile_definitions(notes_server PRIVATE BOOST_JSON_NO_LIB BOOST_CONTAINER_NO_LIB)
copool_warnings(notes_server)

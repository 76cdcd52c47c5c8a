target_sources(copool PRIVATE
  clerk.cpp
  format.cpp
  shelf.cpp
  snapshot_store.cpp)

target_sources(copool PRIVATE
  clerk.cpp
  format.cpp
  snapshot_folder.cpp
  snapshot_store.cpp)

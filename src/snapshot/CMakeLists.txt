target_sources(copool PRIVATE
  format.cpp
  snapshot_folder.cpp
  snapshot_store.cpp
  snapshot_task.cpp)

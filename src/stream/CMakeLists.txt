target_sources(copool PRIVATE
  stream.cpp
  stream_set.cpp)

target_sources(copool PRIVATE
  labels.cpp
  prometheus.cpp
  registry.cpp)

target_sources(copool PRIVATE
  circuit_breaker.cpp
  engine.cpp
  errands.cpp
  handle.cpp
  semaphore.cpp
  upkeep.cpp)

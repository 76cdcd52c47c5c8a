target_sources(copool PRIVATE
  circuit_breaker.cpp
  connector.cpp
  handle.cpp
  maintenance.cpp
  pool_impl.cpp
  semaphore.cpp)

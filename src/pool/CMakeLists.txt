target_sources(copool PRIVATE
  circuit_breaker.cpp
  connector.cpp
  handle.cpp
  pool_impl.cpp
  pool_state.cpp
  pool_state_tasks.cpp
  pool_state_timers.cpp
  semaphore.cpp)

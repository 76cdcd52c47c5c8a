target_sources(copool PRIVATE
  census.cpp
  clock.cpp
  cpu.cpp
  cursor.cpp
  error.cpp
  fork.cpp
  log.cpp
  loop.cpp
  meter.cpp
  operation.cpp
  request_scope.cpp
  routes.cpp
  strand.cpp
  strictness.cpp
  tenancy.cpp
  thread_group.cpp
  waiter_queue.cpp)

target_sources(copool PRIVATE
  clock.cpp
  cursor.cpp
  error.cpp
  log.cpp
  loop.cpp
  meter.cpp
  operation.cpp
  strand.cpp
  tenancy.cpp
  thread_group.cpp
  waiter_queue.cpp)

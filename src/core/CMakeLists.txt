target_sources(copool PRIVATE
  async/clock.cpp
  async/completion_queue.cpp
  async/operation.cpp
  async/shutdown_listeners.cpp
  cpu.cpp
  cursor.cpp
  error.cpp
  log.cpp
  stats/metrics_recorder.cpp
  stats/pool_registry.cpp
  stats/request_scope.cpp
  stats/routes.cpp
  strictness.cpp
  thread/fork.cpp
  thread/thread_group.cpp
  thread/worker_thread.cpp
  waiter_queue.cpp)

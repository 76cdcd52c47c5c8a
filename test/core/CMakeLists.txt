copool_test(core cpu_test.cpp error_test.cpp stats/metrics_recorder_test.cpp thread/spin_test.cpp waiter_queue_test.cpp)

# Apart from the others, since their precompiled header has all of fmt.
add_executable(fmt_core_test fmt_core_test.cpp)
target_link_libraries(fmt_core_test PRIVATE copool::copool)
copool_warnings(fmt_core_test)
add_test(NAME Error.FormatsWithOnlyTheCoreOfFmt COMMAND fmt_core_test)

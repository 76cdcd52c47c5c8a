copool_test(core error_test.cpp meter_test.cpp spin_test.cpp waiter_queue_test.cpp)

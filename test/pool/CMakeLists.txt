copool_test(pool
  check_in_test.cpp
  checkout_test.cpp
  limits_test.cpp
  server_limit_test.cpp
  stress_test.cpp
  maintenance_test.cpp
  pool_state_test.cpp)

copool_refusal(Poolable.ATypeThatIsNotGetsAReadableError refused_type "copool: Pool<C> needs a type")

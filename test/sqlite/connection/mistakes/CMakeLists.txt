copool_test(mistakes
  foreign_keys_test.cpp
  own_errors_test.cpp
  parameters_test.cpp
  pragmas_test.cpp
  quotes_test.cpp)
target_link_libraries(mistakes_test PRIVATE sqlite_test_support)

# Each of the file's seven coroutines must be refused.
string(REPEAT "cannot be a coroutine.*" 7 seven_refusals)
copool_refusal(Closure.ACoroutineGetsAReadableError refused_coroutines "${seven_refusals}")

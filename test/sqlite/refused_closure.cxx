// This must not compile, and the error must say what the closure lacks.
#include <copool/sqlite/db_pool.hpp>

auto read_one(const copool::DbPool& pool) {
  return pool.try_read([] { return 1; });
}

// This must not compile: the closure would report success and write nothing.
#include <copool/sqlite/db_pool.hpp>

auto delete_all(const copool::DbPool& pool) {
  return pool.try_write([](copool::Connection&) { return copool::execute("DELETE FROM t"); });
}

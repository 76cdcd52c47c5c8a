#pragma once

#include "values/both_test.hpp"

namespace copool::test {

class StreamTest : public BothTest {
 protected:
  /// A query for the integers from 1 to `count`, each with `more` columns.
  std::string numbers(int count, std::string_view more = "") const {
    // PostgreSQL keeps all the rows of a recursive query or a function in FROM before it sends any.
    return on_sqlite()
               ? fmt::format(
                     "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM "
                     "n WHERE i < {}) SELECT i{} FROM n",
                     count, more)
               : fmt::format("SELECT i{} FROM (SELECT generate_series(1, {}) i) n", more, count);
  }
  static constexpr int endless = 2'000'000'000;

  template <class T = int, class... Args>
  RowStream<T> stream(const std::string& sql, const Args&... args) {
#ifdef COPOOL_WITH_POSTGRES
    if (postgres) return postgres->stream<T>(sql, args...);
#endif
    return sqlite.value().stream<T>(sql, args...);
  }
  template <class T>
  auto next(const RowStream<T>& rows) {
    return await(rows.next());
  }
  /// Throws if the stream fails.
  template <class T>
  auto rest_of(const RowStream<T>& rows) {
    typename RowStream<T>::Chunk all;
    for (auto chunk = value(next(rows)); !chunk.empty(); chunk = value(next(rows))) {
      all.insert(all.end(), chunk.begin(), chunk.end());
    }
    return all;
  }
  Result<void> close() {
#ifdef COPOOL_WITH_POSTGRES
    if (postgres) return await(postgres->close());
#endif
    return await(sqlite.value().close());
  }
};

}  // namespace copool::test

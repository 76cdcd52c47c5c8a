#pragma once

#include "sqlite/db_test.hpp"

namespace copool::test {

/// A pool with `t(x)`, and with the users 1 to 1,000, each of whom has ten times their id as
/// credit.
class StatementTest : public DbTest {
 protected:
  /// More runs than any statement needs to prove quick.
  static constexpr int many_runs = 8;

  void open_with_users() {
    open();
    value(write(
        sql("CREATE TABLE users(id INTEGER PRIMARY KEY, name TEXT NOT NULL, credit INTEGER);" +
            with_numbers(1000) + "INSERT INTO users SELECT i, 'user ' || i, 10 * i FROM n")));
  }

  static auto credit_of(int id) {
    return query_one<int>("SELECT credit FROM users WHERE id = $1", id);
  }
  /// Quick for a small number, and endless for a large one.
  static auto count_to(std::int64_t last) {
    return query_one<int>(
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < $1) "
        "SELECT max(i) FROM n",
        last);
  }

  std::uint64_t in_place() const { return pool.metrics().inline_reads; }

  /// Starts a read, so long after the last that it keeps no snapshot. The thread that ends a kept
  /// snapshot borrows its connection, and a read at that moment goes to a reader.
  template <class Statement>
  auto start_later(const Statement& statement, CallOptions call = {}) {
    advance(1ms);
    return start(pool.try_read(statement, call));
  }
  template <class Statement>
  auto fetch(const Statement& statement, CallOptions call = {}) {
    return start_later(statement, call).get();
  }
  /// Runs a read that must succeed `many_runs` times, and returns whether the last ran in place.
  template <class Statement>
  bool comes_to_run_in_place(const Statement& statement, CallOptions call = {}) {
    for (int run = 1; run < many_runs; ++run) value(fetch(statement, call));
    const std::uint64_t before = in_place();
    value(fetch(statement, call));
    return in_place() > before;
  }
  /// Reads without a pause until two in a row run in place. The second keeps its snapshot.
  void keep_snapshot() {
    std::uint64_t in_a_row = 0;
    for (int run = 0; in_a_row < 2; ++run) {
      if (run == 10'000) throw std::logic_error("no read runs in place");
      const std::uint64_t before = in_place();
      value(await(pool.try_read(credit_of(1))));
      in_a_row = in_place() > before ? in_a_row + 1 : 0;
    }
  }
};

}  // namespace copool::test

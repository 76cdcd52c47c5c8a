#pragma once

#include "support/fixture.hpp"

#include <copool/sqlite/db_pool.hpp>

#include <source_location>

namespace copool::test {

/// A connection that is not the pool's, as another program would have.
class Outsider {
 public:
  explicit Outsider(const std::filesystem::path& file);
  Outsider(const Outsider&) = delete;
  Outsider& operator=(const Outsider&) = delete;
  ~Outsider() { sqlite3_close(db_); }

  /// Runs a script, and gives its values joined by ",". Throws if it fails.
  std::string run(const std::string& sql);

 private:
  sqlite3* db_ = nullptr;
};

/// Holds a closure at a known point.
struct Hold {
  /// For the closure to call.
  void here() {
    reached.open();
    release.wait();
  }

  Latch reached;
  Latch release;
};

/// A query that runs until it is stopped.
inline constexpr std::string_view endless =
    "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n";

/// Two tables, with a foreign key that is checked only at the commit.
inline constexpr std::string_view family = R"(
  CREATE TABLE parent(id INTEGER PRIMARY KEY);
  CREATE TABLE child(parent REFERENCES parent DEFERRABLE INITIALLY DEFERRED))";

/// A pool on a new file with the table `t(x)`.
///
/// Closures go through `std::function`, so that the tests share a few instantiations.
class DbTest : public LoopTest {
 protected:
  using Closure = std::function<void(Connection&)>;
  using Where = std::source_location;

  /// Makes the pool from `options`, and gives the result of opening `path`.
  Result<void> try_open(const std::filesystem::path& path);
  /// Opens `file` and makes the table, or throws.
  void open();

  Task<Result<void>> start_read(const Closure& f, CallOptions call = {},
                                Where at = Where::current());
  Task<Result<void>> start_write(const Closure& f, CallOptions call = {},
                                 Where at = Where::current());
  Task<Result<void>> start_batched(const Closure& f, CallOptions call = {});
  Result<void> read(const Closure& f, CallOptions call = {}) { return start_read(f, call).get(); }
  Result<void> write(const Closure& f, CallOptions call = {}) { return start_write(f, call).get(); }
  /// Starts a call whose closure stops at `hold`, and waits until it has.
  Task<Result<void>> hold_reader(Hold& hold, CallOptions call = {});
  Task<Result<void>> hold_writer(Hold& hold, CallOptions call = {});

  /// A closure that runs a script.
  static Closure sql(std::string_view script);
  static Closure insert(int x);
  /// The first value of a query, as text, through a reader. Throws if it fails.
  std::string ask(const std::string& query);
  /// The values of `t` in order of insertion, joined by ",".
  std::string rows() { return ask("SELECT coalesce(group_concat(x), '') FROM t"); }

  /// How often `text` is in the log.
  std::size_t logged(std::string_view text) const;
  /// A WITH clause for the table `n(i)`, with the rows 1 to `count`.
  static std::string with_numbers(int count);

  std::filesystem::path file = dir / "app.db";
  DbPoolOptions options{.logger = log.logger()};
  DbPool pool{io.get_executor()};
};

}  // namespace copool::test

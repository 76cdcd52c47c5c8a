#pragma once

#include <copool/sqlite/db_pool.hpp>

namespace copool {

/// A `DbPool` for code without an event loop, such as unit tests and command-line tools. It has the
/// same options, migrations and guarantees, but each call blocks and returns its `Result`.
/// Thread-safe. Do not use it on an event loop's thread.
class BlockingDb {
  template <class F>
  using ResultOf = detail::ResultOf<F, Connection>;
  using Where = std::source_location;

 public:
  /// Opens the file, or ":memory:", and applies the migrations. If that fails, the error is logged,
  /// and `opened()` and every call return it.
  explicit BlockingDb(const std::filesystem::path& path, DbPoolOptions options = {},
                      Where where = Where::current());
  BlockingDb(BlockingDb&& other) noexcept;
  BlockingDb& operator=(BlockingDb&& other) noexcept;
  /// Closes the database.
  ~BlockingDb();

  Result<void> opened() const;

  /// As `DbPool::try_read`. `f` runs on another thread, and is not copied.
  template <class F>
  ResultOf<F> try_read(F&& f, CallOptions options = {}, Where where = Where::current()) const {
    return call(f, {detail::CallKind::Read, false, options, where});
  }
  /// As `DbPool::try_write`.
  template <class F>
  ResultOf<F> try_write(F&& f, CallOptions options = {}, Where where = Where::current()) const {
    return call(f, {detail::CallKind::Write, false, options, where});
  }

 private:
  class Impl;
  using Done = std::function<void()>;

  template <class F>
  ResultOf<F> call(F& f, const detail::Call::Request& request) const {
    if (Result<void> usable = opened(); !usable) return std::unexpected(std::move(usable.error()));
    std::optional<ResultOf<F>> result;
    wait([&](const std::shared_ptr<detail::DbPoolImpl>& pool, Done done) {
      detail::CallInitiation<detail::Call, Connection>(pool, request)(
          [&result, notify = std::move(done)](ResultOf<F> value) {
            result.emplace(std::move(value));
            notify();
          },
          std::ref(f));
    });
    if (result) return std::move(*result);
    return std::unexpected(DbError(DbError::Other, "the call's result could not be moved"));
  }

  /// Calls `start`, and blocks until the function that it was given has been called or destroyed.
  void wait(
      const std::function<void(const std::shared_ptr<detail::DbPoolImpl>&, Done)>& start) const;

  std::unique_ptr<Impl> impl_;
};

}  // namespace copool

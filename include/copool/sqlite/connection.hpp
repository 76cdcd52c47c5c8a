#pragma once

#include <copool/core/queries.hpp>

#include <sqlite3.h>

#include <cstdint>
#include <string_view>

namespace copool {

namespace detail {
class Session;
}

/// The SQLite connection that a closure is given. `Queries` has its query methods and `savepoint`.
class Connection : public Queries<Connection> {
 public:
  Connection(const Connection&) = delete;
  Connection& operator=(const Connection&) = delete;

  /// Runs many statements, without parameters, and stops at the first that fails. A byte-order
  /// mark and CRLF line ends make no difference.
  void execute_script(std::string_view sql);

  /// The rowid of this call's last insert, or 0.
  std::int64_t last_insert_rowid() const noexcept;

  /// The connection, for the C API and other wrappers. Statements made on it must not be used after
  /// the closure ends. The authorizer and the busy, progress, commit, rollback and WAL hooks are
  /// the pool's.
  sqlite3* native_handle() noexcept;

 private:
  friend Queries;
  friend detail::ConnectionAccess;
  friend detail::Session;

  explicit Connection(detail::Session& session) : session_(session) {}

  detail::CursorHandle start(std::string_view sql, detail::Params params, bool streaming);
  std::int64_t execute_rows(std::string_view sql, const detail::RowSource& rows);
  void begin_savepoint();
  void release_savepoint();
  void rollback_savepoint() noexcept;
  bool rejects_own_error() const;

  detail::Session& session_;
};

}  // namespace copool

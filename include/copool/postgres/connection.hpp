#pragma once

#include <copool/core/queries.hpp>

#include <string_view>

struct pg_conn;  // libpq's PGconn

namespace copool {
namespace detail {
class PgSession;
}

/// A PostgreSQL connection, as a closure sees it. The verbs are those of `Queries`, with the
/// parameters `$1`, `$2` and so on, whose types the server infers.
///
/// A failed statement aborts the whole transaction; to carry on after one, run it in `savepoint`.
class PgConnection : public Queries<PgConnection> {
 public:
  PgConnection(const PgConnection&) = delete;
  PgConnection& operator=(const PgConnection&) = delete;

  /// Runs any number of statements, without parameters, and stops at the first that fails.
  void execute_script(std::string_view sql);

  /// The `PGconn`, inside the call's transaction, for COPY and the rest of libpq. Read every result
  /// before the next verb, and do not end the transaction or reset the connection.
  pg_conn* native_handle();

 private:
  friend Queries<PgConnection>;
  friend detail::ConnectionAccess;
  friend detail::PgSession;

  explicit PgConnection(detail::PgSession& session) : session_(session) {}

  detail::CursorHandle start(std::string_view sql, detail::Params params, bool streaming);
  void begin_savepoint();
  void release_savepoint();
  void rollback_savepoint() noexcept;
  bool rejects_own_error() const;

  detail::PgSession& session_;
};

}  // namespace copool

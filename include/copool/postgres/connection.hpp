#pragma once

#include <copool/core/queries.hpp>

#include <string>
#include <string_view>
#include <vector>

struct pg_conn;  // libpq's PGconn

namespace copool {
namespace detail {
class PgSession;
}

/// A PostgreSQL connection, as a closure sees it. Its methods are those of `Queries`, with the
/// parameters `$1` or `:name`, whose types the server infers unless the pool is `strict`.
///
/// A failed statement aborts the whole transaction; to carry on after one, run it in `savepoint`.
class PgConnection : public Queries<PgConnection> {
 public:
  PgConnection(const PgConnection&) = delete;
  PgConnection& operator=(const PgConnection&) = delete;

  /// Runs any number of statements, without parameters, and stops at the first that fails.
  void execute_script(std::string_view sql);

  /// Adds `rows` to a table with COPY, in constant memory, and returns their number. A row is a
  /// value, or a tuple or plain struct with a value for each of `columns`. Names are taken as they
  /// are, letter case included; `table` may begin with a schema and a dot.
  template <class Range>
  std::int64_t copy_in(std::string_view table, const std::vector<std::string>& columns,
                       Range&& rows) {
    static_assert(!detail::ArgumentPack<std::iter_value_t<decltype(std::begin(rows))>>,
                  "copool: a row of copy_in is a value, a tuple or a plain struct.");
    return copy_rows(table, columns, detail::RowSource::of(rows));
  }

  /// The `PGconn`, inside the call's transaction, for the rest of libpq. Read every result
  /// before the next query, and do not end the transaction or reset the connection.
  pg_conn* native_handle();

 private:
  friend Queries<PgConnection>;
  friend detail::ConnectionAccess;
  friend detail::PgSession;

  explicit PgConnection(detail::PgSession& session) : session_(session) {}

  detail::CursorHandle start(std::string_view sql, detail::Params params, bool streaming);
  std::int64_t execute_rows(std::string_view sql, const detail::RowSource& rows);
  std::int64_t copy_rows(std::string_view table, const std::vector<std::string>& columns,
                         const detail::RowSource& rows);
  void begin_savepoint();
  void release_savepoint();
  void rollback_savepoint() noexcept;
  bool rejects_own_error() const;

  detail::PgSession& session_;
};

}  // namespace copool

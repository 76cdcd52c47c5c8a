#pragma once

#include "postgres/connection/libpq.hpp"

#include <copool/core/detail/cursor.hpp>
#include <copool/core/error.hpp>

#include <list>
#include <optional>

namespace copool::detail {

class PgSession;

/// The results of one statement, which the server sends as text.
class PgCursor final : public Cursor {
 public:
  PgCursor(PgSession& session, std::string_view sql) : session_(session), sql_(sql) {}

  /// Reads the rest of the results into memory, which frees the connection for another statement.
  void detach();
  using Cursor::revoke;

  bool next() override;
  void finish() override;
  std::int64_t changes() const override;

  int columns() const override { return PQnfields(current_.get()); }
  bool is_null(int column) const override;
  std::int64_t integer(int column) const override;
  double real(int column) const override;
  std::string_view text(int column) const override;
  Bytes blob(int column) const override;

 private:
  enum class Type : std::uint8_t { Boolean, Integer, Float, Decimal, Blob, Text };

  std::string_view sql() const override { return sql_; }
  std::string_view column_name(int column) const override;
  void release() noexcept override;

  /// The next result from the server; null at the end, or after an error, which is kept.
  PgResult receive();
  void throw_any_error();
  Type type_of(int column) const;
  /// Refuses NULL.
  std::string_view raw(int column) const;
  [[noreturn]] void mismatch(int column, std::string_view wanted) const;

  PgSession& session_;
  const std::string sql_;
  PgResult current_;
  int row_ = -1;
  std::list<PgResult> unread_;
  std::optional<DbError> error_;
  bool received_all_ = false;
  /// The decoded blobs of this row.
  mutable std::list<Blob> blobs_;
};

}  // namespace copool::detail

#pragma once

#include "postgres/libpq.hpp"

#include <copool/core/detail/param.hpp>
#include <copool/core/error.hpp>

#include <atomic>
#include <optional>
#include <unordered_map>
#include <vector>

namespace copool::detail {

/// Counts the changes that may have made prepared statements stale. A pool's connections share one.
using SchemaVersion = std::atomic<std::uint64_t>;

/// The conversation with one server: it sends statements, reads their results, and caches what it
/// has prepared. Its calls block. It knows nothing of closures or deadlines.
class Wire {
 public:
  struct Request {
    std::string_view sql;
    std::span<const Param> params = {};
    /// Statements that travel ahead of it in the same round trip.
    std::span<const char* const> prelude = {};
    bool cache = false;
    /// One result for each row, instead of one for all.
    bool row_by_row = false;
  };

  Wire(PgHandle connection, std::shared_ptr<SchemaVersion> schema)
      : connection_(std::move(connection)), schema_(std::move(schema)), seen_schema_(*schema_) {}

  /// Throws `SqlError`, having sent nothing, if a parameter cannot be sent.
  void send(const Request& request);
  /// The statement's next result, or null after the last. An error is also the last.
  Result<PgResult> receive();

  /// Runs `verb` (COMMIT, ROLLBACK or nothing) and clears the session's state, in one round trip.
  /// Gives the outcome of `verb`. If the clearing fails, the wire is broken.
  Result<void> conclude(std::string_view verb);

  /// The connection, for the user. Whatever was done with it is undone by `conclude`.
  PGconn* expose() noexcept;
  bool exposed() const noexcept { return exposed_; }

  /// `PQTRANS_ACTIVE` while results are unread, and `PQTRANS_UNKNOWN` once it is broken.
  PGTransactionStatusType status() const noexcept;
  void abandon() noexcept { broken_ = true; }
  PGconn* connection() const noexcept { return connection_.get(); }

 private:
  /// The statement whose results are awaited.
  struct Flight {
    std::string sql;
    std::vector<std::string> values = {};
    /// Set while it is being prepared.
    std::string cache_key = {};
    /// Commands whose results come before its own.
    std::size_t ahead = 0;
    bool row_by_row = false;
    std::optional<DbError> error = std::nullopt;
  };

  void note_command(std::string_view tag);
  void note_error(const PGresult* result);
  /// Breaks the wire, and gives the reason.
  DbError lost();
  void forget_statements() noexcept;

  const PgHandle connection_;
  const std::shared_ptr<SchemaVersion> schema_;
  std::uint64_t seen_schema_;
  /// Names on the server, by text and parameter types.
  std::unordered_map<std::string, std::string> prepared_;
  std::uint64_t last_name_ = 0;
  Flight flight_;
  /// The server holds statements that are not in `prepared_`, or there is no room for more.
  bool must_deallocate_ = false;
  bool changed_schema_ = false;
  bool exposed_ = false;
  bool broken_ = false;
};

}  // namespace copool::detail

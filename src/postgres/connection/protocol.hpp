#pragma once

#include "postgres/connection/answer_buffer.hpp"
#include "postgres/connection/arguments.hpp"
#include "postgres/connection/pool_context.hpp"
#include "postgres/connection/server_message.hpp"
#include "postgres/connection/socket_wait.hpp"
#include "postgres/connection/statement_cache.hpp"

#include <copool/core/detail/param.hpp>

#include <optional>
#include <vector>

namespace copool::detail {

/// The conversation with one server: it sends statements, reads their results, and caches what it
/// has prepared. Its calls block, unless `read_available` has found the whole answer. It knows
/// nothing of closures or transactions.
class PgProtocol {
 public:
  /// The failures after which the connection is closed before the server can say that it is idle.
  /// A pooler then closes the server session too, and does not pass it on with its state.
  enum class CloseOn : std::uint8_t {
    Nothing,
    FailedCommit,     ///< The COMMIT among `after`.
    FailedStatement,  ///< The statement, or what follows it.
    AnyFailure,
  };

  struct Request {
    std::string_view sql;
    std::span<const Param> params = {};
    bool cache = false;
    /// One result for each row, instead of one for all.
    bool row_by_row = false;
    /// Commands that travel with it in the same round trip.
    std::vector<const char*> before = {};
    std::vector<const char*> after = {};
    CloseOn close_on = CloseOn::Nothing;
    /// Those commands are cached too. Only for a session that no other client can get.
    bool cache_commands = false;
    /// The user wrote it, so it counts in the statistics.
    bool from_user = false;
  };

  PgProtocol(PgHandle connection, std::shared_ptr<PgPoolContext> shared);
  PgProtocol(const PgProtocol&) = delete;
  PgProtocol& operator=(const PgProtocol&) = delete;
  ~PgProtocol() = default;

  /// The server's warnings are logged under this name until the next call.
  void begin_call(const Caller& caller) noexcept;

  void send(const Request& request, PgArguments arguments);
  /// The statement's next result, or null after the last. An error is also the last.
  Result<PgResult> receive();

  /// Runs copool's own commands in one message, and returns the first result. Errors name `label`.
  Result<PgResult> run(const std::string& commands, std::string_view label);
  /// Ends a COPY that `run` began, and returns its result. A `failure` aborts it.
  Result<PgResult> end_copy(const char* failure = nullptr);

  /// Sends the commands that end a call, and that drop stale prepared statements.
  void send_ending(std::string commands, bool commit);
  /// Their outcome: if they commit, that of the COMMIT. If anything else fails, or `limit` passes,
  /// the connection is unusable.
  Result<void> receive_ending(const WaitLimit& limit = {});
  bool has_stale_statements() const noexcept { return cache_.must_deallocate(); }

  /// While this is off, a send keeps back what the socket has no room for. The next receive, which
  /// may wait, sends that.
  void set_blocking_sends(bool blocking) noexcept {
    PQsetnonblocking(connection(), blocking ? 0 : 1);
  }
  bool has_sent_all() noexcept { return !broken_ && PQflush(connection()) == 0; }
  AnswerBuffer::State read_available() { return answer_.read_available(); }

  /// The connection, for the user. Whatever was done with it is undone by `send_ending`.
  PGconn* expose() noexcept;
  bool exposed() const noexcept { return exposed_; }

  /// Whether, in this call, a commit has stopped waiting for its synchronous standby.
  bool commit_unconfirmed() const noexcept { return commit_unconfirmed_; }

  /// `PQTRANS_ACTIVE` while results are unread, and `PQTRANS_UNKNOWN` once it is broken.
  PGTransactionStatusType status() const noexcept;
  /// Whether it broke with a statement's outcome unknown.
  bool was_lost() const noexcept { return lost_; }
  void abandon() noexcept { broken_ = true; }
  PGconn* connection() const noexcept { return connection_.get(); }

 private:
  friend class PgBatch;

  /// The round trip whose results are awaited.
  struct RoundTrip {
    std::string sql;
    std::vector<std::string> values = {};
    BoundValues::Others other_values = BoundValues::Others::None;
    /// The statement's name on the server; empty for the unnamed statement.
    std::string name = {};
    /// Set if this round trip prepares it for the cache.
    std::string cache_key = {};
    /// The commands of copool's own that it prepares for the cache, and their names.
    std::vector<std::pair<const char*, std::string>> new_commands = {};
    /// Among the commands: which one is being answered, which is the statement, and their number.
    std::size_t current = 0;
    std::size_t statement = 0;
    std::size_t commands = 0;
    /// How many of them are copool's own, before the statement.
    std::size_t own = 0;
    /// A failure of this command, or a later one, closes the connection.
    std::size_t close_from = SIZE_MAX;
    bool row_by_row = false;
    bool commits = false;
    bool committed = false;
    bool ended = false;
    std::optional<DbError> error = std::nullopt;
  };

  /// Picks the round trip's `name`. True if the server already has that statement.
  bool find_prepared(const std::string& text, std::span<const Oid> types);
  /// Picks the round trip's `new_commands`.
  void name_new_commands(const Request& request);
  bool send_command(const char* command, bool cached);
  void next_command();
  bool must_close_after_error();
  Result<PgResult> collect(const WaitLimit& limit = {});
  void note_command(const PGresult* result);
  void note_error(const PGresult* result);
  void note_warning(const PGresult* notice);
  void receive_warnings() noexcept;
  /// Marks the connection as unusable, and returns the reason.
  DbError lost();

  const std::shared_ptr<PgPoolContext> context_;
  const PgHandle connection_;
  std::uint64_t seen_schema_;
  PgStatementCache cache_;
  AnswerBuffer answer_{connection_.get()};
  RoundTrip round_trip_;
  Caller caller_;
  int warnings_ = 0;
  bool commit_unconfirmed_ = false;
  bool changed_schema_ = false;
  bool exposed_ = false;
  bool broken_ = false;
  bool lost_ = false;
};

}  // namespace copool::detail

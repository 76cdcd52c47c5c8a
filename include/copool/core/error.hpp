#pragma once

// Declaring a formatter takes only the core of fmt, which is much quicker to compile.
#include <spdlog/tweakme.h>
#ifdef SPDLOG_FMT_EXTERNAL
#include <fmt/core.h>
#else
#include <spdlog/fmt/fmt.h>
#endif

#include <cstdint>
#include <exception>
#include <expected>
#include <iosfwd>
#include <stdexcept>
#include <string>
#include <string_view>
#include <system_error>
#include <type_traits>

namespace copool {

/// Why a call failed. The message names the cause and the file or statement, never a bound value.
class DbError {
 public:
  enum class Kind : std::uint8_t {
    Closed = 1,  ///< The pool is not open, or closed while the call waited.
    Draining,    ///< A `Pool<C>` that is shutting down refused a new checkout.
    Corrupt,     ///< The database is damaged, or is not a database.
    Busy,        ///< The write gate, or another process's lock, is in the way.
    Timeout,     ///< The checkout or the run deadline passed.
    Cancelled,   ///< The caller cancelled.
    Overloaded,  ///< The waiter queue is full.
    Sql,         ///< A statement failed, or its result does not fit the type asked for.
    Acquire,     ///< A connection could not be opened.
    Interact,    ///< The closure threw, or misused the pool.
    Other,       ///< The rest, such as a file operation or the caller's own error.
  };
  // Not `using enum`: GCC 12 crashes on such an enumerator in a template or a generic lambda.
  static constexpr Kind Closed = Kind::Closed;
  static constexpr Kind Draining = Kind::Draining;
  static constexpr Kind Corrupt = Kind::Corrupt;
  static constexpr Kind Busy = Kind::Busy;
  static constexpr Kind Timeout = Kind::Timeout;
  static constexpr Kind Cancelled = Kind::Cancelled;
  static constexpr Kind Overloaded = Kind::Overloaded;
  static constexpr Kind Sql = Kind::Sql;
  static constexpr Kind Acquire = Kind::Acquire;
  static constexpr Kind Interact = Kind::Interact;
  static constexpr Kind Other = Kind::Other;

  /// Why a statement failed, in terms that are the same for every database.
  enum class Cause : std::uint8_t {
    Other,
    NoRows,      ///< `query_one` found no row.
    Unique,      ///< A unique constraint or a primary key.
    ForeignKey,  ///< Also ON DELETE RESTRICT and ON UPDATE RESTRICT.
    NotNull,
    Check,
    Serialization,  ///< A conflict or deadlock with another transaction. A retry may succeed.
  };

  DbError(Kind kind, std::string message) : message_(std::move(message)), kind_(kind) {}

  Kind kind() const noexcept { return kind_; }
  const std::string& message() const noexcept { return message_; }
  Cause cause() const noexcept { return cause_; }
  /// The name of the violated constraint, or empty if the database does not report one.
  const std::string& constraint() const noexcept { return constraint_; }
  /// SQLite's extended result code, or 0.
  int sqlite_code() const noexcept { return sqlite_code_; }
  /// PostgreSQL's five-character SQLSTATE, or empty.
  const std::string& sqlstate() const noexcept { return sqlstate_; }
  /// What the closure threw, or null.
  std::exception_ptr exception() const noexcept { return exception_; }
  /// True if the change may have been stored despite this error.
  bool outcome_unknown() const noexcept { return outcome_unknown_; }
  /// The kind as an error code, which compares equal to `DbError::Timeout` and so on.
  std::error_code code() const noexcept;

  /// Each returns a copy of this error that differs in one respect.
  [[nodiscard]] DbError with_kind(Kind kind) const;
  [[nodiscard]] DbError with_cause(Cause cause, std::string constraint = {}) const;
  [[nodiscard]] DbError with_sqlite_code(int code) const;
  [[nodiscard]] DbError with_sqlstate(std::string state) const;
  [[nodiscard]] DbError with_exception(std::exception_ptr exception) const;
  [[nodiscard]] DbError with_outcome_unknown() const;
  /// The message becomes "`context`: message".
  [[nodiscard]] DbError with_context(std::string_view context) const;

 private:
  std::string message_;
  std::string sqlstate_;
  std::string constraint_;
  std::exception_ptr exception_;
  int sqlite_code_ = 0;
  Kind kind_;
  Cause cause_ = Cause::Other;
  bool outcome_unknown_ = false;
};

template <class T>
using Result = std::expected<T, DbError>;

/// Thrown by a connection inside a closure. If it escapes, the call fails with `error()`.
class SqlError : public std::runtime_error {
 public:
  explicit SqlError(DbError error)
      : std::runtime_error(error.message()), error_(std::move(error)) {}

  const DbError& error() const noexcept { return error_; }
  DbError::Cause cause() const noexcept { return error_.cause(); }
  const std::string& constraint() const noexcept { return error_.constraint(); }
  int sqlite_code() const noexcept { return error_.sqlite_code(); }
  const std::string& sqlstate() const noexcept { return error_.sqlstate(); }

 private:
  DbError error_;
};

/// The kind as it is spelt in code, such as "Timeout".
std::string_view to_string(DbError::Kind kind) noexcept;
/// The cause as it is spelt in code, such as "Unique".
std::string_view to_string(DbError::Cause cause) noexcept;
std::error_code make_error_code(DbError::Kind kind) noexcept;

std::ostream& operator<<(std::ostream& out, DbError::Kind kind);
std::ostream& operator<<(std::ostream& out, DbError::Cause cause);
/// Writes "Kind: message".
std::ostream& operator<<(std::ostream& out, const DbError& error);

namespace detail {

/// Formats a kind, a cause or an error as the text that `operator<<` writes.
struct ErrorFormatter : fmt::formatter<fmt::string_view> {
  template <class T, class Context>
  auto format(const T& value, Context& context) const {
    return write(text_of(value), context);
  }

 private:
  static std::string_view text_of(DbError::Kind kind) noexcept { return to_string(kind); }
  static std::string_view text_of(DbError::Cause cause) noexcept { return to_string(cause); }
  static std::string text_of(const DbError& error);

  /// The usual context is served by the library, since fmt's core only declares what this needs.
  fmt::format_context::iterator write(std::string_view text, fmt::format_context& context) const;
  template <class Context>
  auto write(std::string_view text, Context& context) const {
    return formatter<fmt::string_view>::format(text, context);
  }
};

}  // namespace detail
}  // namespace copool

template <>
struct std::is_error_code_enum<copool::DbError::Kind> : std::true_type {};

template <>
struct fmt::formatter<copool::DbError::Kind> : copool::detail::ErrorFormatter {};
template <>
struct fmt::formatter<copool::DbError::Cause> : copool::detail::ErrorFormatter {};
template <>
struct fmt::formatter<copool::DbError> : copool::detail::ErrorFormatter {};

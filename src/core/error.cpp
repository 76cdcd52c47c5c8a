#include <copool/core/error.hpp>

#include "core/conversion_site.hpp"

#include <copool/core/detail/closure.hpp>

#include <spdlog/fmt/fmt.h>

#include <ostream>

namespace copool {
namespace {

class Category final : public std::error_category {
 public:
  const char* name() const noexcept override { return "copool"; }
  std::string message(int value) const override {
    return std::string(to_string(static_cast<DbError::Kind>(value)));
  }
};

/// Tells `own_error()` from any error that a user can make.
const std::exception_ptr& own_error_mark() noexcept {
  static const std::exception_ptr mark = std::make_exception_ptr(std::exception());
  return mark;
}

}  // namespace

std::string_view to_string(DbError::Kind kind) noexcept {
  switch (kind) {
    case DbError::Closed: return "Closed";
    case DbError::Draining: return "Draining";
    case DbError::Corrupt: return "Corrupt";
    case DbError::Busy: return "Busy";
    case DbError::Timeout: return "Timeout";
    case DbError::Cancelled: return "Cancelled";
    case DbError::Overloaded: return "Overloaded";
    case DbError::Sql: return "Sql";
    case DbError::Acquire: return "Acquire";
    case DbError::Interact: return "Interact";
    case DbError::Other: break;
  }
  return "Other";
}

std::string_view to_string(DbError::Cause cause) noexcept {
  switch (cause) {
    case DbError::Cause::NoRows: return "NoRows";
    case DbError::Cause::Unique: return "Unique";
    case DbError::Cause::ForeignKey: return "ForeignKey";
    case DbError::Cause::NotNull: return "NotNull";
    case DbError::Cause::Check: return "Check";
    case DbError::Cause::Serialization: return "Serialization";
    case DbError::Cause::Other: break;
  }
  return "Other";
}

std::error_code make_error_code(DbError::Kind kind) noexcept {
  static const Category category;
  return {static_cast<int>(kind), category};
}

std::error_code DbError::code() const noexcept { return make_error_code(kind_); }

DbError DbError::with_kind(Kind kind) const {
  DbError error = *this;
  error.kind_ = kind;
  return error;
}

DbError DbError::with_cause(Cause cause, std::string constraint) const {
  DbError error = *this;
  error.cause_ = cause;
  error.constraint_ = std::move(constraint);
  return error;
}

DbError DbError::with_sqlite_code(int code) const {
  DbError error = *this;
  error.sqlite_code_ = code;
  return error;
}

DbError DbError::with_sqlstate(std::string state) const {
  DbError error = *this;
  error.sqlstate_ = std::move(state);
  return error;
}

DbError DbError::with_exception(std::exception_ptr exception) const {
  DbError error = *this;
  error.exception_ = std::move(exception);
  return error;
}

DbError DbError::with_outcome_unknown() const {
  DbError error = *this;
  error.outcome_unknown_ = true;
  return error;
}

DbError DbError::with_context(std::string_view context) const {
  DbError error = *this;
  error.message_ = fmt::format("{}: {}", context, message_);
  return error;
}

std::ostream& operator<<(std::ostream& out, DbError::Kind kind) { return out << to_string(kind); }

std::ostream& operator<<(std::ostream& out, DbError::Cause cause) {
  return out << to_string(cause);
}

std::ostream& operator<<(std::ostream& out, const DbError& error) {
  return out << error.kind() << ": " << error.message();
}

std::string detail::ErrorFormatter::text_of(const DbError& error) {
  return fmt::format("{}: {}", to_string(error.kind()), error.message());
}

fmt::format_context::iterator detail::ErrorFormatter::write(std::string_view text,
                                                            fmt::format_context& context) const {
  return write<fmt::format_context>(text, context);
}

DbError detail::own_error() {
  return DbError(DbError::Other, "it returned an error of its own type")
      .with_exception(own_error_mark());
}

bool detail::is_own_error(const DbError& error) noexcept {
  return error.exception() == own_error_mark() && !error.outcome_unknown();
}

DbError detail::current_error(std::string_view thrower) {
  const std::optional<ConversionSite> site = take_conversion_site(std::current_exception());
  const auto with_site = [&](const DbError& error) {
    if (!site) return error;
    return error.with_context(fmt::format("from_sql refused {}{}", site->column, site->statement));
  };
  std::string what = "something that is not a std::exception";
  try {
    throw;
  } catch (const SqlError& failure) {
    return with_site(failure.error());
  } catch (const DbError& error) {
    return with_site(error);
  } catch (const std::exception& exception) {
    what = exception.what();
  } catch (...) {  // NOLINT(bugprone-empty-catch): it is kept below
  }
  return with_site(DbError(DbError::Interact, fmt::format("{} threw: {}", thrower, what))
                       .with_exception(std::current_exception()));
}

}  // namespace copool

#include "postgres/connection/server_message.hpp"

#include "postgres/connection/array_text.hpp"
#include "postgres/connection/sql_text.hpp"

#include <copool/core/detail/cursor.hpp>

#include <algorithm>

namespace copool::detail {
namespace {

std::string_view error_field(const PGresult* result, int field) noexcept {
  return or_empty(PQresultErrorField(result, field));
}

/// Replaces all from the first double quote to the last.
void blank_quotation(std::string& message) {
  const std::size_t open = message.find('"');
  if (open == std::string::npos) return;
  const std::size_t close = message.rfind('"');
  message.replace(open, close == open ? std::string::npos : close - open + 1, "\"...\"");
}

/// A bound value or an element of one, and the number of its parameter.
using Secret = std::pair<std::string, std::size_t>;

/// Adds `value` and its elements to `secrets`, if `message` holds them.
void find_secrets(std::string_view message, const std::string& value, std::size_t number,
                  bool may_be_array, std::vector<Secret>& secrets) {
  if (message.contains(value)) secrets.emplace_back(value, number);
  const auto elements = may_be_array ? parse_array(value) : std::nullopt;
  if (!elements) return;
  for (const ArrayElement& element : *elements) {
    find_secrets(message, element.text, number, element.kind == ArrayElement::Kind::Array, secrets);
  }
}

std::string replace_values(std::string_view message, const PGresult* result,
                           std::span<const std::string> values) {
  const auto splits_word = [&](std::size_t at) {
    return at > 0 && at < message.size() && is_word_character(message[at - 1]) &&
           is_word_character(message[at]);
  };
  const auto is_whole = [&](std::size_t at, std::size_t size) {
    return !splits_word(at) && !splits_word(at + size);
  };

  std::vector<Secret> secrets;
  for (std::size_t i = 0; i < values.size(); ++i) {
    find_secrets(message, values[i], i + 1, /*may_be_array=*/true, secrets);
  }

  std::string cleaned;
  for (std::size_t at = 0; at < message.size();) {
    const std::string_view rest = message.substr(at);
    // A name that the server also returns in a field of its own comes from the schema, and stays.
    std::size_t longest = 0;
    for (const char field : {PG_DIAG_CONSTRAINT_NAME, PG_DIAG_TABLE_NAME, PG_DIAG_COLUMN_NAME,
                             PG_DIAG_DATATYPE_NAME}) {
      const std::string_view name = error_field(result, field);
      if (rest.starts_with(name) && is_whole(at, name.size())) {
        longest = std::max(longest, name.size());
      }
    }
    std::size_t number = 0;
    for (const auto& [secret, parameter] : secrets) {
      const std::size_t size = secret.size();
      // A short value inside a longer word is chance, not an echo.
      if (size > longest && rest.starts_with(secret) && (size >= 8 || is_whole(at, size))) {
        longest = size;
        number = parameter;
      }
    }
    longest = std::max<std::size_t>(longest, 1);
    cleaned += number == 0 ? std::string(rest.substr(0, longest)) : '$' + std::to_string(number);
    at += longest;
  }
  return cleaned;
}

/// " (at row 3)", from the last line of the context, whose other parts hold the row's values.
std::string copied_row(const PGresult* result) {
  constexpr std::string_view lead = ", line ";
  const std::string_view context = error_field(result, PG_DIAG_CONTEXT);
  const std::size_t line =
      context.find(lead, context.starts_with("COPY ") ? 0 : context.find("\nCOPY "));
  if (line == std::string_view::npos) return "";
  const std::string_view rest = context.substr(line + lead.size());
  return fmt::format(" (at row {})", rest.substr(0, rest.find_first_not_of("0123456789")));
}

DbError::Cause cause_of(std::string_view sqlstate) noexcept {
  using Cause = DbError::Cause;
  if (sqlstate == "23505") return Cause::Unique;
  if (sqlstate == "23503" || sqlstate == "23001") return Cause::ForeignKey;
  if (sqlstate == "23502") return Cause::NotNull;
  if (sqlstate == "23514") return Cause::Check;
  if (sqlstate == "40001" || sqlstate == "40P01") return Cause::Serialization;
  return Cause::Other;
}

/// What to do about the errors that come from how copool was called. Empty for others.
std::string_view advice_for(const PGresult* result, std::string_view sql) {
  const std::string_view state = error_field(result, PG_DIAG_SQLSTATE);
  const std::string_view source = raised_by(result);
  if (state == "25006") return ": use try_write, on a primary server";
  if (state == "08P01" && source == "exec_bind_message") {
    return ": pass one argument for each parameter";
  }
  if (state != "42601") return "";
  if (source == "exec_parse_message") return ": use execute_script";
  const std::vector<std::string_view> tokens = split_tokens(sql, /*backslash_escapes=*/false);
  return std::ranges::count(tokens, "?") > 0 ? ": if ? is a parameter, write it as $1" : "";
}

}  // namespace

bool is_failure(const PGresult* result) noexcept {
  const ExecStatusType status = PQresultStatus(result);
  return status == PGRES_FATAL_ERROR || status == PGRES_BAD_RESPONSE;
}

bool ends_session(const PGresult* failure) noexcept {
  return error_field(failure, PG_DIAG_SEVERITY_NONLOCALIZED) != "ERROR";
}

bool is_warning(const PGresult* notice) noexcept {
  return error_field(notice, PG_DIAG_SEVERITY_NONLOCALIZED) == "WARNING";
}

std::string_view raised_by(const PGresult* result) noexcept {
  return error_field(result, PG_DIAG_SOURCE_FUNCTION);
}

std::string server_text(const PGresult* result, const BoundValues& values) {
  using Others = BoundValues::Others;
  // Only the primary message is used: the detail and the context hold the row's values.
  std::string text(error_field(result, PG_DIAG_MESSAGE_PRIMARY));
  if (text.empty()) return one_line(PQresultErrorMessage(result));
  const std::string_view state = error_field(result, PG_DIAG_SQLSTATE);
  const bool copied = values.others == Others::CopiedRows;

  if (values.others != Others::None && raised_by(result) == "exec_stmt_raise") {
    const bool deferred = values.others == Others::EarlierStatements;
    text = fmt::format("a {} raised {}",
                       copied     ? "trigger"
                       : deferred ? "deferred trigger"
                                  : "function",
                       is_warning(result) ? "a warning" : "an error");
    const std::string_view constraint = error_field(result, PG_DIAG_CONSTRAINT_NAME);
    if (!constraint.empty()) text += fmt::format(" for the constraint \"{}\"", constraint);
  } else if (state != "08P01") {  // whose numbers count the parameters
    // A data exception may quote just part of a value, such as one element of an array.
    if (state.starts_with("22") || (copied && !state.starts_with("23"))) blank_quotation(text);
    text = replace_values(text, result, values.known);
  }
  return one_line(text) + (copied ? copied_row(result) : "");
}

DbError server_error(const PGresult* result, std::string_view sql, const BoundValues& values) {
  const std::string_view state = error_field(result, PG_DIAG_SQLSTATE);
  std::string message = server_text(result, values);
  message.append(advice_for(result, sql)).append(in_statement(sql));
  return DbError(DbError::Sql, std::move(message))
      .with_sqlstate(std::string(state))
      .with_cause(cause_of(state), std::string(error_field(result, PG_DIAG_CONSTRAINT_NAME)));
}

void log_warnings(PGconn* connection, const Log& log) noexcept {
  PQsetNoticeReceiver(
      connection,
      [](void* to, const PGresult* notice) noexcept {
        if (!is_warning(notice)) return;
        static_cast<const Log*>(to)->warn("the server warns: {}", server_text(notice));
      },
      const_cast<Log*>(&log));
}

}  // namespace copool::detail

#include "sqlite/connection/statement.hpp"

#include "sqlite/connection/session.hpp"

#include <charconv>
#include <cmath>
#include <limits>

namespace copool::detail {
namespace {

/// 2^63: the first double that is too large for an int64.
constexpr double int64_end = 9223372036854775808.0;

bool is_whole(double value) {
  return value >= -int64_end && value < int64_end && std::trunc(value) == value;
}

/// The number in a parameter's name, as in `$2`, `:2` or `$2::text`.
std::optional<int> number_in(std::string_view name) {
  if (name.empty()) return std::nullopt;
  name = name.substr(1, name.find("::", 1) - 1);
  int number = 0;
  const char* const end = name.data() + name.size();
  const auto [stop, error] = std::from_chars(name.data(), end, number);
  return error == std::errc() && stop == end ? std::optional(number) : std::nullopt;
}

}  // namespace

Statement::Statement(Session& session, Prepared prepared, std::string_view sql, Usage usage)
    : session_(session), prepared_(std::move(prepared)), sql_(sql), usage_(std::move(usage)) {
  read_numbering();
}

void Statement::read_numbering() {
  // To SQLite `$2` is only a name, whose index is its order of first appearance. Looking a name up
  // takes a search, so a long list of `?` is not walked.
  if (sql_.find_first_of("$:@") == std::string::npos) return;
  const int count = sqlite3_bind_parameter_count(prepared_.get());
  std::vector<int> indexes(static_cast<std::size_t>(count));
  for (int index = 1; index <= count; ++index) {
    const char* const name = sqlite3_bind_parameter_name(prepared_.get(), index);
    const std::optional<int> number = number_in(name != nullptr ? name : "");
    if (!number) continue;
    misnumbered_ |= *number != index;
    if (*number >= 1 && *number <= count && name == '$' + std::to_string(*number)) {
      indexes[static_cast<std::size_t>(*number - 1)] = index;
    }
  }
  if (misnumbered_ && std::ranges::count(indexes, 0) == 0) {
    index_by_number_ = std::move(indexes);
    misnumbered_ = false;
  }
}

int Statement::index_at(std::size_t position) const {
  return index_by_number_.empty() ? static_cast<int>(position) : index_by_number_[position - 1];
}

void Statement::bind(std::span<const Param> params, bool copy) {
  const int count = sqlite3_bind_parameter_count(prepared_.get());
  if (std::cmp_not_equal(params.size(), count)) {
    fail(
        fmt::format("the statement takes {} parameter(s), but was given {}", count, params.size()));
  }
  if (copy) {
    for (const Param& param : params) copies_.emplace_back(param).own();
    params = copies_;
  }
  params_ = params;

  const bool by_name = !params.empty() && !params.front().name.empty();
  std::vector<bool> given(by_name ? params.size() + 1 : 0);
  if (!by_name && !index_by_number_.empty()) {
    session_.mistakes().warn("$1 to $n are bound by number, not in their order of appearance",
                             sql_);
  } else if (!by_name && misnumbered_) {
    session_.mistakes().report(
        "the parameters are bound in their order of appearance, not by their numbers: write ?1 or "
        "$1, and use every number up to the last",
        sql_);
  }
  std::size_t position = 0;
  for (const Param& param : params) {
    if (param.name.empty() == by_name) fail("named and positional arguments cannot be mixed");
    ++position;
    const int index = by_name ? index_of(param.name) : index_at(position);
    if (by_name) {
      auto already = given[static_cast<std::size_t>(index)];
      if (already) fail(fmt::format("the parameter \"{}\" was given twice", param.name));
      already = true;
    }
    bind_one(index, position, param);
  }
  stepped_ = false;
  changes_before_ = sqlite3_total_changes64(session_.handle());
}

int Statement::index_of(std::string_view name) const {
  for (int index = sqlite3_bind_parameter_count(prepared_.get()); index > 0; --index) {
    const char* const spelt = sqlite3_bind_parameter_name(prepared_.get(), index);
    if (spelt != nullptr && (name == spelt || name == spelt + 1)) return index;
  }
  fail(fmt::format("the statement has no parameter \"{}\"", name));
}

void Statement::bind_one(int index, std::size_t position, const Param& given) {
  sqlite3_stmt* const statement = prepared_.get();
  const auto bind_as = [&]<class T>(const T& v) {
    if constexpr (std::same_as<T, std::nullptr_t>) {
      return sqlite3_bind_null(statement, index);
    } else if constexpr (std::same_as<T, double>) {
      if (std::isnan(v))
        fail(fmt::format("parameter {} is NaN, which would become NULL", position));
      return sqlite3_bind_double(statement, index, v);
    } else if constexpr (std::same_as<T, std::string_view>) {
      // To SQLite a null pointer is NULL, and an empty view may hold one.
      return sqlite3_bind_text64(statement, index, v.empty() ? "" : v.data(), v.size(),
                                 SQLITE_STATIC, SQLITE_UTF8);
    } else if constexpr (std::same_as<T, Bytes>) {
      return v.empty() ? sqlite3_bind_zeroblob(statement, index, 0)
                       : sqlite3_bind_blob64(statement, index, v.data(), v.size(), SQLITE_STATIC);
    } else {
      if constexpr (std::same_as<T, std::uint64_t>) {
        if (!std::in_range<std::int64_t>(v)) {
          fail(fmt::format("parameter {} does not fit a signed 64-bit integer", position));
        }
      }
      return sqlite3_bind_int64(statement, index, static_cast<sqlite3_int64>(v));
    }
  };
  if (const int code = given.visit(bind_as); code != SQLITE_OK) session_.fail(code, sql_);
}

bool Statement::next() {
  const int code = std::exchange(stepped_, true)
                       ? session_.step(prepared_.get(), usage_)
                       : session_.first_step(prepared_.get(), usage_, sql_);
  if (code == SQLITE_ROW) return true;
  if (code != SQLITE_DONE) session_.fail(code, sql_, params_);
  return false;
}

void Statement::finish() {
  // A statement outside a transaction commits here.
  if (const int code = sqlite3_reset(prepared_.get()); code != SQLITE_OK) {
    session_.fail(code, sql_, params_);
  }
}

std::int64_t Statement::changes() const {
  // sqlite3_changes64 keeps an earlier statement's count across one that is not DML.
  sqlite3* const db = session_.handle();
  return sqlite3_total_changes64(db) == changes_before_ ? 0 : sqlite3_changes64(db);
}

int Statement::columns() const { return sqlite3_column_count(prepared_.get()); }

bool Statement::is_null(int column) const {
  return sqlite3_column_type(prepared_.get(), column) == SQLITE_NULL;
}

// Each sqlite3_column call checks the connection for errors, so a column is fetched only once.
// That is safe because a connection has no mutex, and one thread at a time.
sqlite3_value* Statement::value(int column) const {
  return sqlite3_column_value(prepared_.get(), column);
}

std::int64_t Statement::integer(int column) const {
  sqlite3_value* const held = value(column);
  const int type = sqlite3_value_type(held);
  if (type != SQLITE_INTEGER && (type != SQLITE_FLOAT || !is_whole(sqlite3_value_double(held)))) {
    wrong_type(column, "an integer");
  }
  return sqlite3_value_int64(held);
}

double Statement::real(int column) const {
  sqlite3_value* const held = value(column);
  const int type = sqlite3_value_type(held);
  if (type == SQLITE_FLOAT) return sqlite3_value_double(held);
  if (type != SQLITE_INTEGER) wrong_type(column, "a number");
  const std::int64_t whole = sqlite3_value_int64(held);
  const auto number = static_cast<double>(whole);
  if (!is_whole(number) || static_cast<std::int64_t>(number) != whole) {
    fail(column, "holds an integer that a double cannot hold exactly");
  }
  return number;
}

std::string_view Statement::text(int column) const {
  sqlite3_value* const held = value(column);
  if (sqlite3_value_type(held) != SQLITE_TEXT) wrong_type(column, "text");
  const unsigned char* const data = sqlite3_value_text(held);
  if (data == nullptr) session_.fail(SQLITE_NOMEM, sql_);
  return {reinterpret_cast<const char*>(data), static_cast<std::size_t>(sqlite3_value_bytes(held))};
}

Bytes Statement::blob(int column) const {
  sqlite3_value* const held = value(column);
  if (sqlite3_value_type(held) != SQLITE_BLOB) wrong_type(column, "a blob");
  const auto size = static_cast<std::size_t>(sqlite3_value_bytes(held));
  const void* const data = sqlite3_value_blob(held);
  if (data == nullptr && size > 0) session_.fail(SQLITE_NOMEM, sql_);
  return {static_cast<const std::byte*>(data), size};
}

void Statement::wrong_type(int column, std::string_view wanted) const {
  std::string_view held = "a blob";
  switch (sqlite3_column_type(prepared_.get(), column)) {
    case SQLITE_NULL: fail_on_null(column);
    case SQLITE_INTEGER: held = "an integer"; break;
    case SQLITE_FLOAT: held = "a real number"; break;
    case SQLITE_TEXT: held = "text"; break;
    default: break;
  }
  fail(column, fmt::format("holds {} where {} is wanted", held, wanted));
}

std::string_view Statement::column_name(int column) const {
  const char* const name = sqlite3_column_name(prepared_.get(), column);
  return name != nullptr ? name : "";
}

void Statement::release() noexcept {
  session_.abandon(prepared_.get());
  sqlite3_clear_bindings(prepared_.get());
  params_ = {};
  copies_.clear();
  session_.statements().give_back(*this);
}

Statement* StatementCache::take(std::string_view sql) {
  // A connection often runs one statement again and again, and comparing is cheaper than hashing.
  Statement* statement = idle_.empty() ? nullptr : &idle_.front();
  if (statement == nullptr || statement->sql_ != sql) {
    const auto found = by_sql_.find(sql);
    if (found == by_sql_.end() || found->second->running_) return nullptr;
    statement = found->second;
  }
  running_.splice(running_.end(), idle_, idle_.iterator_to(*statement));
  statement->running_ = true;
  return statement;
}

Statement& StatementCache::adopt(std::unique_ptr<Statement> statement, bool keep) {
  statement->cached_ = keep && by_sql_.try_emplace(statement->sql_, statement.get()).second;
  statement->running_ = true;
  running_.push_back(*statement.release());
  return running_.back();
}

void StatementCache::give_back(Statement& statement) noexcept {
  running_.erase(running_.iterator_to(statement));
  if (!statement.cached_) {
    delete &statement;
    return;
  }
  statement.running_ = false;
  idle_.push_front(statement);
  if (idle_.size() > capacity) drop_oldest();
}

void StatementCache::drop_oldest() noexcept {
  by_sql_.erase(idle_.back().sql_);
  idle_.pop_back_and_dispose(std::default_delete<Statement>());
}

void StatementCache::revoke_running() noexcept {
  while (!running_.empty()) running_.back().revoke();
}

void StatementCache::drop_idle() noexcept {
  while (!idle_.empty()) drop_oldest();
}

void StatementCache::clear() noexcept {
  revoke_running();
  drop_idle();
}

}  // namespace copool::detail

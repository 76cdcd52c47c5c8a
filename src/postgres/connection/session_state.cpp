#include "postgres/connection/session_state.hpp"

#include "postgres/connection/sql_text.hpp"

#include <copool/core/error.hpp>

#include <spdlog/fmt/fmt.h>

#include <algorithm>
#include <array>
#include <utility>

namespace copool::detail {
namespace {

/// In the order of `PgIsolation`.
constexpr std::array isolation_names{"read committed", "repeatable read", "serializable"};
constexpr std::array begin_write{"BEGIN ISOLATION LEVEL READ COMMITTED",
                                 "BEGIN ISOLATION LEVEL REPEATABLE READ",
                                 "BEGIN ISOLATION LEVEL SERIALIZABLE"};
constexpr std::array begin_read{"BEGIN ISOLATION LEVEL READ COMMITTED READ ONLY",
                                "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
                                "BEGIN ISOLATION LEVEL SERIALIZABLE READ ONLY"};

/// A session's advisory locks outlast a rollback.
constexpr const char* unlock_all = "SELECT pg_catalog.pg_advisory_unlock_all()";

}  // namespace

PgSessionState::PgSessionState(PGconn* connection, bool behind_pooler, bool serializable_by_default)
    : connection_(connection),
      behind_pooler_(behind_pooler),
      serializable_by_default_(serializable_by_default),
      first_user_(reported_setting(connection, "session_authorization")) {
  // Below 1, the server rounds each floating-point number that it sends.
  if (!behind_pooler) {
    baseline_ = "SET extra_float_digits = 3";
    return;
  }
  set("extra_float_digits", "3");
  has_settings_ = false;
  // A pooler turns a client's start-up parameters into SETs, and forgets them at a RESET.
  for (const char* name : {"client_encoding", "application_name", "DateStyle", "TimeZone",
                           "standard_conforming_strings"}) {
    if (const char* value = PQparameterStatus(connection, name)) {
      baseline_ += fmt::format("{}SET {} = {}", baseline_.empty() ? "" : ";", name, literal(value));
    }
  }
}

std::string PgSessionState::literal(std::string_view value) const {
  const std::string text(value);
  const std::unique_ptr<char, FreeWith<PQfreemem>> quoted(
      PQescapeLiteral(connection_, text.c_str(), text.size()));
  if (!quoted) throw SqlError({DbError::Sql, "a value is not text in the client's encoding"});
  return quoted.get();
}

void PgSessionState::set(std::string_view name, std::string_view value) {
  Setting setting{to_lower(name), {}, {}, {}};
  std::string values;
  // For these two, SET takes one string for one name, commas and all.
  if (setting.name == "search_path" || setting.name == "temp_tablespaces") {
    const auto names = split_names(value);
    if (!names) {
      throw SqlError({DbError::Sql, fmt::format("{} is not a list of names with commas", name)});
    }
    for (const std::string& one : *names) values += (values.empty() ? "" : ", ") + literal(one);
    if (values.empty()) values = "''";
  } else {
    values = literal(value);
  }
  setting.assignment = fmt::format("{} = {}", quote_name(name), values);
  setting.set_local = "SET LOCAL " + setting.assignment;
  if (constexpr std::string_view prefix = "default_";
      setting.name.starts_with("default_transaction_")) {
    setting.set_transaction =
        fmt::format("SET LOCAL {} = {}", quote_name(name.substr(prefix.size())), values);
  }

  const auto known = std::ranges::find(settings_, setting.name, &Setting::name);
  (known != settings_.end() ? *known : settings_.emplace_back()) = std::move(setting);
  has_settings_ = true;
}

bool PgSessionState::sets(std::string_view name) const noexcept {
  return std::ranges::find(settings_, name, &Setting::name) != settings_.end();
}

void PgSessionState::begin(std::vector<const char*>& commands, bool writes,
                           std::optional<PgIsolation> isolation) const {
  const auto level = std::to_underlying(isolation.value_or(PgIsolation::RepeatableRead));
  commands.push_back(!writes ? begin_read.at(level) : isolation ? begin_write.at(level) : "BEGIN");
  for (const Setting& setting : settings_) {
    commands.push_back(setting.set_local.c_str());
    const bool overridden = (setting.name.ends_with("_isolation") && (isolation || !writes)) ||
                            (setting.name.ends_with("_read_only") && !writes);
    if (!setting.set_transaction.empty() && !overridden) {
      commands.push_back(setting.set_transaction.c_str());
    }
  }
}

std::vector<const char*> PgSessionState::end_read() { return {unlock_all, "ROLLBACK"}; }

std::string PgSessionState::without_transaction(bool writes,
                                                std::optional<PgIsolation> isolation) const {
  std::string commands;
  for (const Setting& setting : settings_) commands += "SET " + setting.assignment + ';';
  if (!writes) commands += "SET default_transaction_read_only = on;";
  if (isolation) {
    commands += fmt::format("SET default_transaction_isolation = '{}';",
                            isolation_names.at(std::to_underlying(*isolation)));
  }
  return commands;
}

std::string PgSessionState::commit_and_clean_up() const {
  if (!behind_pooler_) return "COMMIT;" + clean_up(LeftoverState::Anything);
  // A pooler passes on a session that is idle, whether or not the clean-up has run. So a
  // transaction stays open if a deferred constraint fails, or if a cancel request hits just after
  // the COMMIT.
  return fmt::format("SET CONSTRAINTS ALL IMMEDIATE;COMMIT AND CHAIN;{}{};COMMIT",
                     set_read_committed, resets(LeftoverState::Anything));
}

std::string PgSessionState::clean_up(LeftoverState leftover) const {
  std::string commands = resets(leftover);
  if (serializable_by_default_) commands.insert(0, set_read_committed);
  // Should it fail, the transaction stays open, so the pooler does not pass the session on.
  if (behind_pooler_ && leftover == LeftoverState::Anything)
    commands = "BEGIN;" + commands + ";COMMIT";
  return commands;
}

std::string PgSessionState::resets(LeftoverState leftover) const {
  // A rollback has undone settings, roles, cursors, LISTEN and temporary tables.
  std::string commands(unlock_all);
  if (leftover != LeftoverState::OfRead) commands += ";DISCARD SEQUENCES";
  if (leftover != LeftoverState::Anything) return commands;
  // With the above, DISCARD ALL but for prepared statements. Any statement can touch this state,
  // through a function or a trigger, and only a change of the session's user is reported.
  return fmt::format("{}RESET ROLE;RESET ALL;{};CLOSE ALL;UNLISTEN *;DISCARD TEMP;{}",
                     behind_pooler_ || !has_first_user() ? "RESET SESSION AUTHORIZATION;" : "",
                     baseline_, commands);
}

bool PgSessionState::has_first_user() const noexcept {
  return reported_setting(connection_, "session_authorization") == first_user_;
}

}  // namespace copool::detail

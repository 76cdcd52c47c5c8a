#include "postgres/dial.hpp"

#include "core/time.hpp"
#include "postgres/sql_text.hpp"

#include <spdlog/fmt/fmt.h>

#include <poll.h>

#include <algorithm>
#include <charconv>
#include <vector>

namespace copool::detail {
namespace {

using std::chrono::steady_clock;

/// Takes ownership of `options`.
PgSettings to_settings(PQconninfoOption* options) {
  const std::unique_ptr<PQconninfoOption, FreeWith<PQconninfoFree>> owned(options);
  PgSettings settings;
  for (; options != nullptr && options->keyword != nullptr; ++options) {
    if (!or_empty(options->val).empty()) settings[options->keyword] = options->val;
  }
  return settings;
}

std::string_view setting(const PgSettings& settings, std::string_view keyword) {
  const auto found = settings.find(keyword);
  return found == settings.end() ? std::string_view() : found->second;
}

/// Whether a raw `@` or `/` in a URI's password has pushed the rest of it into the host, the port
/// or the database, all of which libpq's messages name.
bool spills_password(std::string_view text, const PgSettings& settings) {
  if (!text.starts_with("postgres://") && !text.starts_with("postgresql://")) return false;
  const std::string_view address = text.substr(text.find("://") + 3);
  const std::size_t user_end = address.find_first_of("@/");
  if (user_end == std::string_view::npos) return false;
  const std::string_view rest = address.substr(user_end + 1);
  return rest.substr(0, rest.find('?')).contains('@') ||
         setting(settings, "port").find_first_not_of("0123456789,") != std::string_view::npos;
}

std::vector<std::string_view> split_list(std::string_view list) {
  std::vector<std::string_view> items;
  for (std::size_t from = 0; !list.empty() && from <= list.size();) {
    items.push_back(list.substr(from, list.find(',', from) - from));
    from += items.back().size() + 1;
  }
  return items;
}

/// `settings` without the host that `connection` is trying, if that leaves any.
std::optional<PgSettings> without_current_host(PGconn* connection, PgSettings settings) {
  const PgSettings effective = to_settings(PQconninfo(connection));
  const auto hosts = split_list(setting(effective, "host"));
  const auto addresses = split_list(setting(effective, "hostaddr"));
  const auto ports = split_list(setting(effective, "port"));
  const std::size_t count = std::max(hosts.size(), addresses.size());
  const auto allows = [&](const auto& list, std::size_t i, const char* current) {
    return list.size() != count || list[i].empty() || list[i] == or_empty(current);
  };

  std::size_t current = 0;
  while (current < count && !(allows(hosts, current, PQhost(connection)) &&
                              allows(addresses, current, PQhostaddr(connection)) &&
                              allows(ports, current, PQport(connection)))) {
    ++current;
  }
  if (count < 2 || current == count) return std::nullopt;

  for (const auto& [keyword, list] :
       {std::pair{"host", hosts}, {"hostaddr", addresses}, {"port", ports}}) {
    if (list.size() != count) continue;
    std::string& joined = settings[keyword];
    joined.clear();
    for (std::size_t i = 0; i < count; ++i) {
      if (i != current) joined.append(list[i]) += ',';
    }
    joined.pop_back();
  }
  return settings;
}

/// libpq leaves `connect_timeout` to whoever connects without blocking.
Duration time_for_each_host(PGconn* connection, const PgTarget& target, bool has_other_hosts) {
  const PgSettings effective = to_settings(PQconninfo(connection));
  const std::string_view text = setting(effective, "connect_timeout");
  int seconds = 0;
  if (std::from_chars(text.data(), text.data() + text.size(), seconds).ec == std::errc()) {
    return seconds > 0 ? std::chrono::seconds(seconds) : no_timeout;
  }
  return has_other_hosts || target.is_replica ? target.patience : no_timeout;
}

PgHandle start_connecting(const PgSettings& settings) {
  std::vector<const char*> keywords;
  std::vector<const char*> values;
  for (const auto& [keyword, value] : settings) {
    keywords.push_back(keyword.c_str());
    values.push_back(value.c_str());
  }
  keywords.push_back(nullptr);
  values.push_back(nullptr);
  return PgHandle(PQconnectStartParams(keywords.data(), values.data(), /*expand_dbname=*/0));
}

std::string current_host(PGconn* connection) {
  return fmt::format("\"{}\", port {}", or_empty(PQhost(connection)), or_empty(PQport(connection)));
}

/// Drives the connect until it ends, is stopped, or has spent `limit` on one host.
void advance(PGconn* connection, Duration limit, const StopFlag& stop) {
  constexpr int stop_check_ms = 20;
  std::string host;
  TimePoint deadline;
  PostgresPollingStatusType wants = PGRES_POLLING_WRITING;
  while (PQstatus(connection) != CONNECTION_BAD && wants != PGRES_POLLING_OK && !stop.requested()) {
    if (std::string now_at = current_host(connection); now_at != host) {
      host = std::move(now_at);
      deadline = after(steady_clock::now(), limit);
    }
    const short event = wants == PGRES_POLLING_READING ? POLLIN : POLLOUT;
    pollfd socket{PQsocket(connection), event, 0};  // it changes from host to host
    if (::poll(&socket, 1, stop_check_ms) > 0) {
      wants = PQconnectPoll(connection);
    } else if (steady_clock::now() >= deadline) {
      return;
    }
  }
}

}  // namespace

Result<PgSettings> parse_connection_string(const std::string& text, bool is_replica,
                                           const std::string& application) {
  const auto refuse = [](std::string_view fault) {
    return std::unexpected(DbError(DbError::Other, std::string(fault)));
  };
  if (text.contains('\0')) return refuse("it holds a NUL byte");

  char* raw_problem = nullptr;
  PQconninfoOption* const options = PQconninfoParse(text.c_str(), &raw_problem);
  const std::unique_ptr<char, FreeWith<PQfreemem>> owned(raw_problem);
  if (options == nullptr) {
    // libpq quotes what it could not parse. In another language, nothing of its text is safe.
    const std::string_view problem = or_empty(raw_problem);
    if (problem.starts_with("missing \"=\"")) return refuse("a word in it has no \"=\" after it");
    const std::string lead = one_line(problem.substr(0, problem.find_first_of("\":")));
    const bool plain = std::ranges::all_of(lead, [](char c) { return c >= ' ' && c <= '~'; });
    return refuse(plain && !lead.empty() ? lead : "libpq cannot parse it");
  }

  PgSettings settings = to_settings(options);
  if (settings.empty()) return refuse("it is empty");
  for (const auto& [keyword, value] : settings) {
    // libpq skips the space after "user=", and would quote the password as that value.
    if (!keyword.ends_with("password") &&
        (value.starts_with("password=") || value.starts_with("sslpassword="))) {
      return refuse("the keyword before its password has no value: write '' for an empty one");
    }
  }
  if (spills_password(text, settings)) {
    return refuse("its port is not a number, or an @ or / in it is not written as %40 or %2F");
  }
  settings.insert({
      {"client_encoding", "UTF8"},
      {"fallback_application_name", application},
      {"target_session_attrs", is_replica ? "any" : "primary"},
      // A peer that vanishes, during COMMIT above all, is noticed in a minute and not in hours.
      {"keepalives_idle", "30"},
      {"keepalives_interval", "10"},
      {"keepalives_count", "3"},
      {"tcp_user_timeout", "60000"},
  });
  return settings;
}

Result<PgHandle> dial(const PgTarget& target, const StopFlag& stop) {
  std::string failures;
  for (std::optional<PgSettings> settings = target.settings; settings;) {
    PgHandle handle = start_connecting(*settings);
    PGconn* const connection = handle.get();
    if (connection == nullptr) throw std::bad_alloc();
    silence_notices(connection);

    const bool has_other_hosts = without_current_host(connection, *settings).has_value();
    const Duration limit = time_for_each_host(connection, target, has_other_hosts);
    advance(connection, limit, stop);
    if (PQstatus(connection) == CONNECTION_OK) return handle;
    if (stop.requested()) {
      return std::unexpected(DbError(DbError::Cancelled, "the connect was cancelled"));
    }
    if (PQstatus(connection) == CONNECTION_BAD) {
      failures += PQerrorMessage(connection);
      break;
    }
    failures += fmt::format("the server at {} did not answer within {}. ", current_host(connection),
                            describe(limit));
    settings = without_current_host(connection, std::move(*settings));
  }
  return std::unexpected(DbError(DbError::Acquire, one_line(failures)));
}

}  // namespace copool::detail

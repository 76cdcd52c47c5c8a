#include "postgres/connection/connection_string.hpp"

#include "postgres/connection/sql_text.hpp"

#include <algorithm>
#include <cstdlib>
#include <vector>

namespace copool::detail {
namespace {

/// Takes ownership of `options`.
PgParameters to_parameters(PQconninfoOption* options) {
  const std::unique_ptr<PQconninfoOption, FreeWith<PQconninfoFree>> owned(options);
  PgParameters parameters;
  for (; options != nullptr && options->keyword != nullptr; ++options) {
    if (options->val != nullptr) parameters[options->keyword] = options->val;
  }
  return parameters;
}

/// An empty value overrides the environment. For these keywords libpq would refuse it instead.
bool needs_a_value(std::string_view keyword) {
  return keyword.ends_with("mode") || keyword.ends_with("_timeout") ||
         keyword.starts_with("keepalives") || keyword == "channel_binding" ||
         keyword == "target_session_attrs" || keyword == "service";
}

std::string_view parameter(const PgParameters& parameters, std::string_view keyword) {
  const auto found = parameters.find(keyword);
  return found == parameters.end() ? std::string_view() : found->second;
}

/// Whether a raw `@` or `/` in a URI's password has pushed the rest of it into the host, the port
/// or the database, all of which libpq's messages name.
bool spills_password(std::string_view text, const PgParameters& parameters) {
  if (!text.starts_with("postgres://") && !text.starts_with("postgresql://")) return false;
  const std::string_view address = text.substr(text.find("://") + 3);
  const std::size_t user_end = address.find_first_of("@/");
  if (user_end == std::string_view::npos) return false;
  const std::string_view rest = address.substr(user_end + 1);
  return rest.substr(0, rest.find('?')).contains('@') ||
         parameter(parameters, "port").find_first_not_of("0123456789,") != std::string_view::npos;
}

std::vector<std::string_view> split_list(std::string_view list) {
  std::vector<std::string_view> items;
  for (std::size_t from = 0; !list.empty() && from <= list.size();) {
    items.push_back(list.substr(from, list.find(',', from) - from));
    from += items.back().size() + 1;
  }
  return items;
}

std::string_view find_suspicion(std::string_view text, const PgParameters& parameters) {
  for (const auto& [keyword, value] : parameters) {
    // libpq skips the space after "user=", and takes the next word for the value.
    if (!keyword.ends_with("password") &&
        (value.starts_with("password=") || value.starts_with("sslpassword="))) {
      return "the keyword before the password has no value: write '' for an empty one";
    }
  }
  if (!spills_password(text, parameters)) return {};
  return "the port is not a number, or an @ or / in the URI is not written as %40 or %2F";
}

}  // namespace

Result<ConnectionString> parse_connection_string(const std::string& text) {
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

  PgParameters parameters = to_parameters(options);
  std::erase_if(parameters, [](const auto& entry) {
    return entry.second.empty() && needs_a_value(entry.first);
  });
  const std::string_view suspicion = find_suspicion(text, parameters);
  return ConnectionString{std::move(parameters), suspicion};
}

PgParameters with_defaults(PgParameters given, bool is_replica, const std::string& application) {
  // Only a connect resolves a service file. This value stops one before it opens a socket.
  PgParameters invalid = given;
  invalid["channel_binding"] = "invalid";
  const PgParameters resolved = to_parameters(PQconninfo(start_connecting(invalid).get()));

  for (const auto& [keyword, value] : PgParameters{
           {"client_encoding", "UTF8"},
           {"fallback_application_name", application},
           // A peer that vanishes, during COMMIT above all, is noticed in a minute and not in
           // hours.
           {"keepalives_idle", "30"},
           {"keepalives_interval", "10"},
           {"keepalives_count", "3"},
           {"tcp_user_timeout", "60000"},
       }) {
    if (parameter(resolved, keyword).empty()) given[keyword] = value;
  }
  // libpq's own default is "any", so that value alone does not show that it was chosen.
  // NOLINTNEXTLINE(concurrency-mt-unsafe): libpq reads the environment in the same way
  const bool in_environment = std::getenv("PGTARGETSESSIONATTRS") != nullptr;
  if (!is_replica && !in_environment && parameter(resolved, "target_session_attrs") == "any") {
    given.emplace("target_session_attrs", "primary");
  }
  return given;
}

PgHandle start_connecting(const PgParameters& parameters) {
  // As one string, since PQconnectStartParams ignores empty values.
  std::string text;
  for (const auto& [keyword, value] : parameters) {
    text += keyword + "='";
    for (const char c : value) {
      if (c == '\'' || c == '\\') text += '\\';
      text += c;
    }
    text += "' ";
  }
  PgHandle handle(PQconnectStart(text.c_str()));
  if (!handle) throw std::bad_alloc();
  return handle;
}

std::string effective_parameter(PGconn* connection, std::string_view keyword) {
  return std::string(parameter(to_parameters(PQconninfo(connection)), keyword));
}

std::optional<PgParameters> without_current_host(PGconn* connection, PgParameters parameters) {
  const PgParameters effective = to_parameters(PQconninfo(connection));
  const auto hosts = split_list(parameter(effective, "host"));
  const auto addresses = split_list(parameter(effective, "hostaddr"));
  const auto ports = split_list(parameter(effective, "port"));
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
    std::string& joined = parameters[keyword];
    joined.clear();
    for (std::size_t i = 0; i < count; ++i) {
      if (i != current) joined.append(list[i]) += ',';
    }
    joined.pop_back();
  }
  return parameters;
}

}  // namespace copool::detail

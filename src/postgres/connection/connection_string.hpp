#pragma once

#include "postgres/connection/libpq.hpp"

#include <copool/core/error.hpp>

#include <map>
#include <optional>
#include <string>

namespace copool::detail {

/// libpq's connection parameters, by keyword.
using PgParameters = std::map<std::string, std::string, std::less<>>;

struct ConnectionString {
  PgParameters parameters;
  /// If not empty, part of the password may have been taken for another parameter, which libpq's
  /// messages would quote. A failed connect then reports this in their place.
  std::string_view suspicion = {};
};

/// An error repeats no part of the text, since in one that is malformed any part may be the
/// password.
Result<ConnectionString> parse_connection_string(const std::string& text);

/// Adds copool's defaults for what the string, the environment and a service file leave unset.
/// It may read files.
PgParameters with_defaults(PgParameters given, bool is_replica, const std::string& application);

/// `PQconnectStart`. Never null.
PgHandle start_connecting(const PgParameters& parameters);

/// The value that `connection` uses, from whichever source.
std::string effective_parameter(PGconn* connection, std::string_view keyword);

/// `parameters` without the host that `connection` is trying, if that leaves any.
std::optional<PgParameters> without_current_host(PGconn* connection, PgParameters parameters);

}  // namespace copool::detail

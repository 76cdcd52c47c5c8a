#pragma once

#include "postgres/libpq.hpp"

#include <copool/core/call_options.hpp>
#include <copool/core/detail/stop.hpp>
#include <copool/core/error.hpp>

#include <map>
#include <string>

namespace copool::detail {

/// libpq's connection parameters, by keyword.
using PgSettings = std::map<std::string, std::string, std::less<>>;

/// Where to connect, and how.
struct PgTarget {
  PgSettings settings;
  bool is_replica = false;
  /// How long a host may stay silent when there is another to turn to, unless the connection string
  /// has a `connect_timeout`.
  Duration patience{};
};

/// A connection string's parameters over copool's defaults. An error repeats no part of the string,
/// since in one that is malformed any part may be the password.
Result<PgSettings> parse_connection_string(const std::string& text, bool is_replica,
                                           const std::string& application);

/// Connects, and gives up soon after `stop` is requested. It runs off the event loop: even libpq's
/// non-blocking connect blocks to look up a host name and to read files.
Result<PgHandle> dial(const PgTarget& target, const StopFlag& stop);

}  // namespace copool::detail

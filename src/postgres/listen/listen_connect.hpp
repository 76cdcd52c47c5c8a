#pragma once

#include "postgres/connection/connect.hpp"

#include <vector>

namespace copool::detail {

/// What is wrong with a listener's channels, if anything is.
std::optional<std::string> fault_in_channels(const std::vector<std::string>& channels);

/// Makes a connection that listens to `channels`. It blocks. An `Acquire` error may pass; any other
/// will recur.
Result<PgEndpoint> connect_and_listen(const PgTarget& target,
                                      const std::vector<std::string>& channels,
                                      const StopFlag& stop);

}  // namespace copool::detail

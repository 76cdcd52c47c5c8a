#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace copool::detail {

enum class StatementKind : std::uint8_t {
  Query,    ///< SELECT or WITH, which takes the transaction's snapshot.
  Control,  ///< It begins or ends a transaction.
  Other,
};

StatementKind classify(std::string_view sql);

/// Whether the statement fires deferred triggers: a COMMIT in any spelling, or SET CONSTRAINTS.
bool fires_deferred_triggers(std::string_view sql);

/// Whether the statement may change which table a name stands for.
bool touches_search_path(std::string_view sql);

/// The statements of a script, without the empty ones. The server refuses a piece that holds two,
/// so a mistake here gives an error, and never lets a statement past `classify`.
std::vector<std::string_view> split_script(std::string_view script);

/// Trims the text, and makes each run of white space in it one space.
std::string one_line(std::string_view text);

/// A server's message, with `$1`, `$2` and so on wherever it repeats one of `values`.
std::string without_values(std::string message, std::string_view sqlstate,
                           std::span<const std::string> values);

}  // namespace copool::detail

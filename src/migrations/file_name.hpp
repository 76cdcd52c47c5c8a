#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace copool::detail {

/// What the name of a step's file or folder says.
struct StepName {
  /// One number, except for a Flyway version such as 1.2.3.
  std::vector<std::int64_t> version;
  std::string name;
  bool down = false;
  bool flyway = false;
};

/// `stem` has no ".sql". Nothing if it fits no layout. Throws if its number is too large.
std::optional<StepName> parse_step_name(std::string_view stem);

/// A version of several parts as one number that sorts alike: 1.2.3 is 1'0002'0003'0000.
std::int64_t pack_version(const std::vector<std::int64_t>& parts);

/// Whether the name starts as that of a step does, in any layout.
bool is_numbered(std::string_view name);

}  // namespace copool::detail

#pragma once

// A figure from several rounds, and whether it reaches a target.

#include <spdlog/fmt/fmt.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <string>
#include <vector>

namespace bench {

/// Three significant digits, such as "4.31k".
inline std::string compact(double value) {
  if (std::isnan(value)) return "-";
  const bool millions = value >= 999'500;
  const bool thousands = value >= 999.5;
  const double scaled = value / (millions ? 1e6 : thousands ? 1e3 : 1);
  const int decimals = scaled >= 99.95 ? 0 : scaled >= 9.995 ? 1 : 2;
  return fmt::format("{:.{}f}{}", scaled, decimals, millions ? "M" : thousands ? "k" : "");
}

/// The median and the range of the rounds. They are NaN if there were none.
struct Estimate {
  Estimate() = default;
  explicit Estimate(std::vector<double> values) : rounds(values.size()) {
    if (values.empty()) return;
    std::ranges::sort(values);
    median = (values[(rounds - 1) / 2] + values[rounds / 2]) / 2;
    least = values.front();
    most = values.back();
  }

  /// Such as "1.20 (1.11 to 1.32)".
  std::string with_range() const {
    if (rounds < 2) return compact(median);
    return fmt::format("{} ({} to {})", compact(median), compact(least), compact(most));
  }

  /// Such as "224k ±6%", which is half the range.
  std::string with_spread() const {
    if (rounds < 2) return compact(median);
    return fmt::format("{} ±{:.0f}%", compact(median), (most - least) / 2 / median * 100);
  }

  std::size_t rounds = 0;
  double median = NAN;
  double least = NAN;
  double most = NAN;
};

struct Target {
  enum class Kind : std::uint8_t { AtLeast, AtMost, Under };
  Kind kind = Kind::AtLeast;
  double bound = 0;

  constexpr bool accepts(double value) const {
    if (kind == Kind::AtLeast) return value >= bound;
    return kind == Kind::AtMost ? value <= bound : value < bound;
  }

  std::string text() const {
    if (kind == Kind::AtLeast) return fmt::format("at least {}", bound);
    return fmt::format("{} {}", kind == Kind::AtMost ? "at most" : "under", bound);
  }

  /// The result is decided only if all rounds agree. A single round shows no spread at all.
  std::string_view judge(const Estimate& measured) const {
    if (measured.rounds < 2 || accepts(measured.least) != accepts(measured.most)) {
      return "undecided";
    }
    return accepts(measured.median) ? "met" : "missed";
  }
};

constexpr Target at_least(double bound) { return {Target::Kind::AtLeast, bound}; }
constexpr Target at_most(double bound) { return {Target::Kind::AtMost, bound}; }
constexpr Target under(double bound) { return {Target::Kind::Under, bound}; }

}  // namespace bench

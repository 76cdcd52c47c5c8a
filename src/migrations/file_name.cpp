#include "migrations/file_name.hpp"

#include "migrations/script.hpp"
#include "migrations/step.hpp"

#include <algorithm>
#include <charconv>

namespace copool::detail {
namespace {

bool starts_with_digit(std::string_view text) {
  return !text.empty() && text[0] >= '0' && text[0] <= '9';
}

/// `text` starts with a digit.
std::int64_t take_number(std::string_view& text) {
  std::int64_t number = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), number);
  if (error != std::errc()) refuse_migration("its version does not fit in a 64-bit integer");
  text.remove_prefix(static_cast<std::size_t>(end - text.data()));
  return number;
}

/// If `text` starts with `shape`, in which 9 is any digit, takes that and returns its digits.
std::optional<std::int64_t> take_shape(std::string_view& text, std::string_view shape) {
  if (text.size() < shape.size() || starts_with_digit(text.substr(shape.size()))) return {};
  std::int64_t number = 0;
  for (std::size_t i = 0; i < shape.size(); ++i) {
    if (shape[i] == '9' ? !starts_with_digit(text.substr(i)) : text[i] != shape[i]) return {};
    if (shape[i] == '9') number = number * 10 + (text[i] - '0');
  }
  text.remove_prefix(shape.size());
  return number;
}

std::int64_t take_version(std::string_view& text) {
  const std::optional<std::int64_t> date = take_shape(text, "9999-99-99");
  if (!date) return take_number(text);
  const std::int64_t time = take_shape(text, "-999999").value_or(0);
  // Newer releases of Diesel count the steps within a second. Appending those digits would sort
  // such a step after every later one that lacks them.
  return *date * 1'000'000 + time + take_shape(text, "-9999").value_or(0);
}

std::optional<StepName> parse_flyway_name(std::string_view stem) {
  StepName step{.version = {}, .name = {}, .down = stem[0] == 'U', .flyway = true};
  do {
    stem.remove_prefix(1);
    step.version.push_back(take_number(stem));
  } while ((stem.starts_with('.') || stem.starts_with('_')) && starts_with_digit(stem.substr(1)));
  if (!stem.empty() && !stem.starts_with("__")) return std::nullopt;
  step.name = stem.substr(std::min<std::size_t>(2, stem.size()));
  return step;
}

}  // namespace

bool is_numbered(std::string_view name) {
  if (name.starts_with('V') || name.starts_with('U')) name.remove_prefix(1);
  return starts_with_digit(name);
}

std::optional<StepName> parse_step_name(std::string_view stem) {
  if (!is_numbered(stem)) return std::nullopt;
  const std::string lower = ascii_lower(stem);
  const bool down = lower.ends_with(".down");
  if (down || lower.ends_with(".up")) stem = stem.substr(0, stem.rfind('.'));

  if (!starts_with_digit(stem)) {
    std::optional<StepName> step = parse_flyway_name(stem);
    if (step) step->down = step->down || down;
    return step;
  }
  const std::int64_t version = take_version(stem);
  if (!stem.empty() && stem[0] != '_' && stem[0] != '-') return std::nullopt;
  stem.remove_prefix(std::min(stem.find_first_not_of("_-"), stem.size()));
  return StepName{.version = {version}, .name = std::string(stem), .down = down};
}

std::int64_t pack_version(const std::vector<std::int64_t>& parts) {
  constexpr std::size_t most_parts = 4;
  constexpr std::int64_t base = 10'000;
  if (parts.size() > most_parts || std::ranges::max(parts) >= base) {
    refuse_migration(
        "where a folder has versions such as V1.2, each may have at most four parts of four "
        "digits. Give every file one number, in the same order");
  }
  std::int64_t packed = 0;
  for (std::size_t i = 0; i < most_parts; ++i) {
    packed = packed * base + (i < parts.size() ? parts[i] : 0);
  }
  return packed;
}

}  // namespace copool::detail

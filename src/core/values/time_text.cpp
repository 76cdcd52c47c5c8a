#include "core/values/time_text.hpp"

#include <spdlog/fmt/compile.h>

#include <optional>

namespace copool::detail {
namespace {

namespace chrono = std::chrono;

/// Takes the parts of a time from the front of a text. A missing part makes it `failed`.
class TimeScanner {
 public:
  explicit TimeScanner(std::string_view text) noexcept : rest_(text) {}

  bool complete() const noexcept { return !failed_ && rest_.empty(); }
  bool at_digit() const noexcept { return !rest_.empty() && rest_[0] >= '0' && rest_[0] <= '9'; }

  /// Takes one of `characters`, if it is next.
  bool take(std::string_view characters) noexcept {
    const bool found = !rest_.empty() && characters.contains(rest_[0]);
    if (found) rest_.remove_prefix(1);
    return found;
  }
  void expect(std::string_view characters) noexcept { failed_ |= !take(characters); }
  void skip_spaces() noexcept {
    while (take(" ")) {
    }
  }

  int number(int digits) noexcept {
    int value = 0;
    for (; digits > 0 && at_digit(); --digits, rest_.remove_prefix(1)) {
      value = value * 10 + (rest_[0] - '0');
    }
    failed_ |= digits > 0;
    return value;
  }

  /// The digits after a decimal point. Those beyond the ninth are dropped.
  chrono::nanoseconds fraction() noexcept {
    int nanoseconds = 0;
    int scale = 100'000'000;
    do {
      nanoseconds += number(1) * scale;
      scale /= 10;
    } while (at_digit());
    return chrono::nanoseconds(nanoseconds);
  }

 private:
  std::string_view rest_;
  bool failed_ = false;
};

chrono::year_month_day scan_date(TimeScanner& scanner, bool before_christ) noexcept {
  // In the session's time zone, PostgreSQL shows the ends of the years 1 to 9999 as 1 BC and 10000.
  int year = scanner.number(4);
  if (year == 1000 && scanner.take("0")) year = 10000;
  scanner.expect("-");
  const auto month = static_cast<unsigned>(scanner.number(2));
  scanner.expect("-");
  const auto day = static_cast<unsigned>(scanner.number(2));
  return {chrono::year(before_christ ? 1 - year : year), chrono::month(month), chrono::day(day)};
}

std::optional<chrono::seconds> clock_time(int hours, int minutes, int seconds) noexcept {
  if (minutes > 59 || seconds > 59) return std::nullopt;
  return chrono::hours(hours) + chrono::minutes(minutes) + chrono::seconds(seconds);
}

/// Zero if there is no offset, and nothing if it is impossible.
std::optional<chrono::seconds> scan_offset(TimeScanner& scanner) noexcept {
  scanner.skip_spaces();
  const bool west = scanner.take("-");
  if (!west && !scanner.take("+")) {
    scanner.take("Zz");
    return chrono::seconds(0);
  }
  const int hours = scanner.number(2);
  const int minutes = scanner.take(":") || scanner.at_digit() ? scanner.number(2) : 0;
  const auto offset = clock_time(hours, minutes, scanner.take(":") ? scanner.number(2) : 0);
  if (!offset || hours > 15) return std::nullopt;
  return west ? -*offset : *offset;
}

bool is_plain_number(std::string_view text) noexcept {
  if (text.starts_with('-')) text.remove_prefix(1);
  return !text.empty() && text.find_first_not_of("0123456789.") == std::string_view::npos &&
         text.find('.') == text.rfind('.');
}

}  // namespace

std::expected<Instant, TimeError> parse_time(std::string_view text) noexcept {
  const bool before_christ = text.ends_with(" BC");
  TimeScanner scanner(text.substr(0, text.size() - (before_christ ? 3 : 0)));
  const chrono::year_month_day date = scan_date(scanner, before_christ);

  std::optional<chrono::seconds> time = chrono::seconds(0);
  std::optional<chrono::seconds> offset = chrono::seconds(0);
  chrono::nanoseconds fraction{};
  if (scanner.take("T ")) {
    const int hours = scanner.number(2);
    scanner.expect(":");
    const int minutes = scanner.number(2);
    const bool has_seconds = scanner.take(":");
    time = clock_time(hours, minutes, has_seconds ? scanner.number(2) : 0);
    if (has_seconds && scanner.take(".")) fraction = scanner.fraction();
    offset = scan_offset(scanner);
  }
  scanner.skip_spaces();

  if (!scanner.complete()) {
    return std::unexpected(is_plain_number(text) ? TimeError::Number : TimeError::Malformed);
  }
  if (!date.ok()) return std::unexpected(TimeError::NoSuchDate);
  if (!time || !offset || *time + fraction > chrono::hours(24)) {
    return std::unexpected(TimeError::NoSuchTime);
  }
  return Instant{chrono::sys_days(date) + *time - *offset, fraction};
}

std::string format_date(chrono::year_month_day date) {
  return fmt::format(FMT_COMPILE("{:04}-{:02}-{:02}"), static_cast<int>(date.year()),
                     static_cast<unsigned>(date.month()), static_cast<unsigned>(date.day()));
}

std::string format_time(Instant time) {
  const auto day = chrono::floor<chrono::days>(time.seconds);
  const chrono::hh_mm_ss clock(time.seconds - day);
  std::string text = fmt::format(FMT_COMPILE("{} {:02}:{:02}:{:02}.{:09}"), format_date(day),
                                 clock.hours().count(), clock.minutes().count(),
                                 clock.seconds().count(), time.fraction.count());
  while (text.ends_with("000")) text.resize(text.size() - 3);
  if (text.ends_with('.')) text.pop_back();
  return text;
}

}  // namespace copool::detail

#include "sqlite/connection/pragmas.hpp"

#include "sqlite/connection/sql_text.hpp"

#include <spdlog/fmt/fmt.h>

#include <algorithm>
#include <array>
#include <bit>
#include <charconv>
#include <utility>

namespace copool::detail {
namespace {

constexpr auto known_pragmas = [] {
  using Scope = Pragma::Scope;
  using Argument = Pragma::Argument;
  const auto report = [](std::string_view name) {
    return Pragma{name, Scope::Nothing, Argument::None};
  };
  const auto task = [](std::string_view name) {
    return Pragma{name, Scope::Nothing, Argument::Any};
  };
  const auto flag = [](std::string_view name, std::string_view words = {}) {
    return Pragma{name, Scope::Connection, Argument::Boolean, words};
  };
  const auto number = [](std::string_view name, Argument size = Argument::Int32) {
    return Pragma{name, Scope::Connection, size};
  };
  const auto choice = [](std::string_view name, Scope scope, std::string_view words) {
    return Pragma{name, scope, Argument::Word, words};
  };
  return std::array{
      report("collation_list"),
      report("compile_options"),
      report("data_version"),
      report("database_list"),
      report("freelist_count"),
      report("function_list"),
      report("module_list"),
      report("page_count"),
      report("pragma_list"),
      report("shrink_memory"),
      task("foreign_key_check"),
      task("foreign_key_list"),
      task("incremental_vacuum"),
      task("index_info"),
      task("index_list"),
      task("index_xinfo"),
      task("integrity_check"),
      task("optimize"),
      task("quick_check"),
      task("table_info"),
      task("table_list"),
      task("table_xinfo"),
      flag("automatic_index"),
      flag("cache_spill"),
      flag("case_sensitive_like"),
      flag("cell_size_check"),
      flag("checkpoint_fullfsync"),
      flag("foreign_keys"),
      flag("fullfsync"),
      flag("ignore_check_constraints"),
      flag("legacy_alter_table"),
      flag("query_only"),
      flag("read_uncommitted"),
      flag("recursive_triggers"),
      flag("reverse_unordered_selects"),
      flag("secure_delete", "FAST"),
      flag("trusted_schema"),
      flag("writable_schema", "RESET"),
      number("analysis_limit"),
      number("cache_size"),
      number("hard_heap_limit", Argument::Int64),
      number("journal_size_limit", Argument::Int64),
      number("max_page_count", Argument::Int64),
      number("mmap_size", Argument::Int64),
      number("soft_heap_limit", Argument::Int64),
      number("threads"),
      number("wal_autocheckpoint"),
      choice("auto_vacuum", Scope::Format, "NONE, FULL, INCREMENTAL, 0, 1, 2"),
      choice("journal_mode", Scope::Format, "DELETE, TRUNCATE, PERSIST, MEMORY, WAL, OFF"),
      choice("locking_mode", Scope::Connection, "NORMAL, EXCLUSIVE"),
      choice("temp_store", Scope::Connection, "DEFAULT, FILE, MEMORY, 0, 1, 2"),
      choice("wal_checkpoint", Scope::Nothing, "PASSIVE, FULL, RESTART, TRUNCATE, NOOP"),
      Pragma{"application_id", Scope::Data, Argument::Int32},
      Pragma{"defer_foreign_keys", Scope::Transaction, Argument::Boolean},
      Pragma{"encoding", Scope::Format, Argument::Any},
      Pragma{"page_size", Scope::Format, Argument::PageSize},
      Pragma{"synchronous", Scope::Connection, Argument::Any},
      Pragma{"user_version", Scope::Data, Argument::Int32},
  };
}();

/// The place of `word` in a list that is separated by ", ".
std::optional<int> place_in(std::string_view words, std::string_view word) {
  for (int place = 0; !words.empty(); ++place) {
    if (same_name(take_token(words), word)) return place;
    take_token(words);
  }
  return std::nullopt;
}

std::optional<std::int64_t> whole_number(std::string_view text) {
  const bool hex = text.starts_with("0x") || text.starts_with("0X");
  text.remove_prefix(hex ? 2 : text.starts_with('+') ? 1 : 0);
  std::int64_t number = 0;
  const char* const end = text.data() + text.size();
  const auto [stop, error] = std::from_chars(text.data(), end, number, hex ? 16 : 10);
  return error == std::errc() && stop == end ? std::optional(number) : std::nullopt;
}

}  // namespace

const Pragma* find_pragma(std::string_view name) {
  const auto* const found = std::ranges::find_if(
      known_pragmas, [&](const Pragma& pragma) { return same_name(pragma.name, name); });
  return found != known_pragmas.end() ? found : nullptr;
}

std::string PragmaUse::query(std::string_view other) const {
  return fmt::format("PRAGMA {}.{}", quote_name(schema), other);
}

std::optional<std::string> PragmaUse::expected_argument() const {
  if (known == nullptr || !value || place_in(known->words, *value)) return std::nullopt;
  const std::optional<std::int64_t> number = whole_number(*value);
  const auto unless = [](bool valid, std::string expected) {
    return valid ? std::nullopt : std::optional(std::move(expected));
  };
  switch (known->argument) {
    case Pragma::Argument::None: return "no argument";
    case Pragma::Argument::Word: return fmt::format("one of {}", known->words);
    case Pragma::Argument::Boolean:
      return unless(number >= 0 || place_in("on, off, yes, no, true, false", *value), "ON or OFF");
    case Pragma::Argument::Int32:
      return unless(number && std::in_range<std::int32_t>(*number), "a signed 32-bit integer");
    case Pragma::Argument::Int64: return unless(number.has_value(), "an integer");
    case Pragma::Argument::PageSize:
      return unless(number >= 512 && number <= 65536 &&
                        std::has_single_bit(static_cast<std::uint64_t>(*number)),
                    "a power of two from 512 to 65536");
    case Pragma::Argument::Any: break;
  }
  return std::nullopt;
}

bool PragmaUse::turns_on() const {
  return whole_number(*value) > 0 || place_in("on, yes, true", *value);
}

bool PragmaUse::matches(std::string_view current) const {
  if (is("page_size")) return whole_number(*value) == whole_number(current);
  if (is("auto_vacuum")) {
    constexpr int modes = 3;  // each is listed by name, and then by number
    return place_in(known->words, *value).value_or(0) % modes == whole_number(current);
  }
  // An encoding may be given without its hyphen, and UTF-16 without its byte order.
  std::string wanted = *value;
  std::string found(current);
  std::erase(wanted, '-');
  std::erase(found, '-');
  return same_name(wanted, found.substr(0, wanted.size()));
}

}  // namespace copool::detail

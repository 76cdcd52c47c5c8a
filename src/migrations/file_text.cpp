#include "migrations/file_text.hpp"

#include "core/utf8.hpp"
#include "migrations/script.hpp"
#include "migrations/step.hpp"

#include <algorithm>
#include <array>

namespace copool::detail {
namespace {

using namespace std::string_view_literals;

void check_encoding(std::string_view bytes) {
  if (bytes.starts_with("\xFF\xFE\0\0"sv) || bytes.starts_with("\0\0\xFE\xFF"sv)) {
    refuse_migration("it is UTF-32: save it as UTF-8");
  }
  if (bytes.starts_with("\xFF\xFE") || bytes.starts_with("\xFE\xFF")) {
    refuse_migration("it is UTF-16: save it as UTF-8");
  }
  if (const std::size_t at = bytes.find('\0'); at != std::string_view::npos) {
    refuse_migration("line {} has a NUL byte, so it is UTF-16 or not text: save it as UTF-8",
                     line_of(bytes.substr(at), bytes));
  }
  if (const std::size_t at = find_invalid_utf8(bytes); at != std::string_view::npos) {
    refuse_migration("line {} is not UTF-8: save the file as UTF-8",
                     line_of(bytes.substr(at), bytes));
  }
}

/// Takes a string, a quoted name or a dollar-quoted body from `sql`, or else one byte.
void skip_quoted(std::string_view& sql) {
  std::string_view quote = sql.substr(0, R"('"`)"sv.contains(sql.front()) ? 1 : 0);
  if (sql.front() == '$') {
    const std::size_t end = sql.find_first_of("$ \t\r\n,;()", 1);
    if (end != std::string_view::npos && sql[end] == '$') quote = sql.substr(0, end + 1);
  }
  const std::size_t closing = quote.empty() ? 1 : sql.find(quote, quote.size());
  sql.remove_prefix(closing == std::string_view::npos ? sql.size() : closing + quote.size());
}

/// Text pasted from a web page has these. The database takes them for letters, so `id INTEGER`
/// would become one name.
void refuse_false_spaces(std::string_view script) {
  constexpr std::array false_spaces{"\u00A0"sv, "\u200B"sv, "\u202F"sv, "\u3000"sv};
  const auto is_in_script = [&](std::string_view space) { return script.contains(space); };
  if (std::ranges::none_of(false_spaces, is_in_script)) return;
  for (std::string_view rest = script; !(rest = skip_comments(rest)).empty(); skip_quoted(rest)) {
    if (std::ranges::any_of(false_spaces, [&](auto space) { return rest.starts_with(space); })) {
      refuse_migration(
          "line {} has a non-breaking or other special space outside quotes: use a plain space",
          line_of(rest, script));
    }
  }
}

/// A comment that another tool reads as an instruction.
struct Marker {
  enum class Kind : std::uint8_t { None, Up, Down, DoubtfulDown, Substitution, Unknown };

  Kind kind = Kind::None;
  bool no_transaction = false;
};

/// `words` are the letters after "+goose".
Marker goose_marker(std::string_view words) {
  if (words == "up") return {Marker::Kind::Up};
  if (words == "down") return {Marker::Kind::Down};
  if (words == "notransaction") return {.no_transaction = true};
  if (words == "envsubon") return {Marker::Kind::Substitution};
  if (words == "statementbegin" || words == "statementend" || words == "envsuboff") return {};
  return {Marker::Kind::Unknown};
}

/// `words` are the letters after "migrate:".
Marker dbmate_marker(std::string_view words) {
  if (words == "up" || words == "uptransactiontrue") return {Marker::Kind::Up};
  if (words == "uptransactionfalse") return {Marker::Kind::Up, true};
  if (words == "down" || words.starts_with("downtransaction")) return {Marker::Kind::Down};
  return {Marker::Kind::Unknown};
}

Marker marker_in(std::string_view line) {
  line = trim_space(line);
  if (!line.starts_with("--")) return {};
  const std::string comment = ascii_lower(trim_space(line.substr(2)));
  const std::string letters = letters_of(comment);
  if (comment.starts_with("+goose")) return goose_marker(letters.substr("goose"sv.size()));
  if (comment.starts_with("migrate:") && !comment.starts_with("migrate: ")) {
    return dbmate_marker(letters.substr("migrate"sv.size()));
  }
  // A mistyped marker, or that of a tool whose layout is not read.
  constexpr std::array down_words{"down"sv,          "downs"sv,
                                  "downmigration"sv, "goosedown"sv,
                                  "migratedown"sv,   "migratedownnotransaction"sv,
                                  "undo"sv,          "createabovedropbelow"sv,
                                  "rollback"sv};
  return {std::ranges::count(down_words, letters) > 0 ? Marker::Kind::DoubtfulDown
                                                      : Marker::Kind::None};
}

}  // namespace

std::string decode_text(std::string_view bytes) {
  check_encoding(bytes);
  bytes = without_byte_order_mark(bytes);
  if (bytes.ends_with('\x1A')) bytes.remove_suffix(1);  // the end-of-file mark of DOS tools

  return with_lf_line_ends(bytes);
}

MigrationScript up_script(std::string_view text) {
  using Kind = Marker::Kind;
  MigrationScript script{.sql = {}, .transactional = !is_marked_no_transaction(text)};
  Kind part = Kind::None;
  std::size_t number = 0;
  for (std::string_view rest = text; !rest.empty();) {
    const std::string_view line = take_line(rest);
    const std::string_view words = trim_space(line);
    ++number;
    // SQLite would take the statements after the CR for more of the comment.
    if (words.starts_with("--") && words.contains('\r')) {
      refuse_migration("line {} has a CR without an LF: save the file with one kind of line end",
                       number);
    }
    const Marker marker = marker_in(line);
    if (marker.kind == Kind::Unknown) {
      refuse_migration("line {} is not a marker of goose or dbmate: {}", number, words);
    }
    if (marker.kind == Kind::Up && part == Kind::None && !skip_comments(script.sql).empty()) {
      refuse_migration("there is SQL before the marker on line {}: move it below that", number);
    }
    if (marker.kind == Kind::Down && part == Kind::None) {
      refuse_migration("line {} starts a down part, but no up marker comes before it", number);
    }
    if (marker.kind == Kind::Up || marker.kind == Kind::Down) part = marker.kind;
    if (marker.no_transaction) script.transactional = false;

    if (part != Kind::Down) {
      if (marker.kind == Kind::Substitution) {
        refuse_migration(
            "line {} asks for environment variables, which copool does not substitute: write the "
            "values in, or make this step a function",
            number);
      }
      if (marker.kind == Kind::DoubtfulDown && !skip_comments(rest).empty()) {
        refuse_migration(
            "line {} seems to start a down part, which must not run: {}. Mark the two parts with "
            "`-- migrate:up` and `-- migrate:down`, or reword the comment if it is not a marker",
            number, words);
      }
      script.sql += line;
    }
    script.sql += '\n';
  }
  refuse_false_spaces(script.sql);
  return script;
}

std::optional<std::string> setting_in(std::string_view text, std::string_view key) {
  while (!text.empty()) {
    std::string_view line = take_line(text);
    line = line.substr(0, line.find('#'));
    const std::size_t equals = line.find('=');
    if (equals != std::string_view::npos && letters_of(line.substr(0, equals)) == letters_of(key)) {
      return letters_of(line.substr(equals + 1));
    }
  }
  return std::nullopt;
}

}  // namespace copool::detail

#include "migrations/script.hpp"

#include <copool/core/error.hpp>

#include <spdlog/fmt/fmt.h>

#include <algorithm>
#include <boost/crc.hpp>

namespace copool::detail {
namespace {

constexpr std::string_view white_space = " \t\r\n\f\v";

/// CRC-64/XZ. It only has to notice accidents.
using Crc64 = boost::crc_optimal<64, 0x42F0E1EBA9EA3693, ~0ULL, ~0ULL, true, true>;

void skip_past(std::string_view& text, std::string_view end) {
  const std::size_t at = text.find(end, 2);
  text.remove_prefix(at == std::string_view::npos ? text.size() : at + end.size());
}

}  // namespace

std::string_view take_line(std::string_view& text) {
  const std::string_view line = text.substr(0, text.find('\n'));
  text.remove_prefix(std::min(line.size() + 1, text.size()));
  return line;
}

std::string_view trim_space(std::string_view text) {
  text.remove_prefix(std::min(text.find_first_not_of(white_space), text.size()));
  return text.substr(0, text.find_last_not_of(white_space) + 1);
}

std::string_view without_byte_order_mark(std::string_view text) {
  constexpr std::string_view mark = "\xEF\xBB\xBF";
  while (text.starts_with(mark)) text.remove_prefix(mark.size());
  return text;
}

std::string with_lf_line_ends(std::string_view script) {
  std::string text;
  text.reserve(script.size());
  if (!script.contains('\n')) {
    std::ranges::replace_copy(script, std::back_inserter(text), '\r', '\n');
    return text;
  }
  for (std::string_view rest = script; rest.contains('\n');) {
    const std::string_view line = take_line(rest);
    // In a file with LF line ends, a CR within quotes is data.
    if (!line.ends_with('\r')) return std::string(script);
    text.append(line.substr(0, line.find_last_not_of('\r') + 1)).push_back('\n');
  }
  return text.append(script.substr(script.rfind('\n') + 1));
}

std::string ascii_lower(std::string_view text) {
  std::string lower(text);
  for (char& c : lower) {
    if (c >= 'A' && c <= 'Z') c = static_cast<char>(c - 'A' + 'a');
  }
  return lower;
}

std::string letters_of(std::string_view text) {
  std::string letters = ascii_lower(text);
  std::erase_if(letters, [](unsigned char c) {
    return c < 0x80 && (c < 'a' || c > 'z') && (c < '0' || c > '9');
  });
  return letters;
}

std::string_view skip_comments(std::string_view sql) {
  while (true) {
    sql.remove_prefix(std::min(sql.find_first_not_of(white_space), sql.size()));
    if (!sql.starts_with("--") && !sql.starts_with("/*")) return sql;
    skip_past(sql, sql.starts_with("--") ? "\n" : "*/");
  }
}

std::size_t line_of(std::string_view part, std::string_view script) {
  return 1 + static_cast<std::size_t>(std::count(script.data(), part.data(), '\n'));
}

bool is_marked_no_transaction(std::string_view script) {
  script = without_byte_order_mark(script);
  std::string_view header = script.substr(0, script.size() - skip_comments(script).size());
  while (!header.empty()) {
    const std::string_view line = trim_space(take_line(header));
    if (line.starts_with("--") && ascii_lower(trim_space(line.substr(2))) == "no-transaction") {
      return true;
    }
  }
  return false;
}

std::string checksum_of(std::string_view script) {
  Crc64 crc;
  for (std::string_view rest = without_byte_order_mark(script); !rest.empty();) {
    std::string_view line = rest.substr(0, rest.find_first_of("\r\n"));
    rest.remove_prefix(std::min(line.size() + 1, rest.size()));
    line = line.substr(0, line.find_last_not_of(" \t") + 1);
    if (line.empty()) continue;
    crc.process_bytes(line.data(), line.size());
    crc.process_byte('\n');
  }
  return fmt::format("{:016x}", crc.checksum());
}

std::string without_own_transactions(std::string_view script,
                                     std::span<const TransactionStatement> control) {
  using Kind = TransactionStatement::Kind;
  const auto refusal = [&](const TransactionStatement& statement, std::string_view why) {
    return SqlError(
        {DbError::Sql, fmt::format("line {} of the script: {} is refused: {}",
                                   line_of(statement.text, script), statement.text, why)});
  };
  std::string plain(script);
  const TransactionStatement* open = nullptr;
  for (const TransactionStatement& statement : control) {
    if (statement.kind != (open != nullptr ? Kind::Commit : Kind::Begin)) {
      throw refusal(statement,
                    fmt::format("a step is one transaction, in which only a plain BEGIN followed "
                                "by its COMMIT is accepted. To control transactions yourself, "
                                "use {}",
                                no_transaction_script));
    }
    open = open != nullptr ? nullptr : &statement;
    const auto start = plain.begin() + (statement.text.data() - script.data());
    std::replace_if(
        start, start + std::ssize(statement.text), [](char c) { return c != '\n'; }, ' ');
  }
  if (open != nullptr) throw refusal(*open, "it has no COMMIT. Check that the script is complete");
  return plain;
}

}  // namespace copool::detail

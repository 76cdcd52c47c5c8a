#pragma once

// What a migration's SQL text means on either database.

#include <cstdint>
#include <span>
#include <string>
#include <string_view>

namespace copool::detail {

/// How to make a step run outside a transaction, for the end of a message.
inline constexpr std::string_view no_transaction_script =
    "a script whose first line is `-- no-transaction`";

/// Takes the next line from `text`, and returns it without its LF.
std::string_view take_line(std::string_view& text);
std::string_view trim_space(std::string_view text);
std::string_view without_byte_order_mark(std::string_view text);
/// Converts a script whose lines all end in CRLF, or all in CR.
std::string with_lf_line_ends(std::string_view script);
/// Only ASCII letters are changed, whatever the locale.
std::string ascii_lower(std::string_view text);
/// The letters and digits of `text` in lower case, and all that is not ASCII.
std::string letters_of(std::string_view text);
/// `sql` without leading space and comments.
std::string_view skip_comments(std::string_view sql);
/// The line of `script` on which `part` starts, from 1.
std::size_t line_of(std::string_view part, std::string_view script);

/// Whether a comment before the first statement says `no-transaction`.
bool is_marked_no_transaction(std::string_view script);

/// Part of stored format 2. It ignores what editors change when they save: a byte-order mark, the
/// kind of line end, space at the end of a line, and blank lines.
std::string checksum_of(std::string_view script);

/// A statement that begins or ends a transaction.
struct TransactionStatement {
  enum class Kind : std::uint8_t { Begin, Commit, Other };

  /// A part of the script.
  std::string_view text;
  Kind kind;
};

/// The script with spaces in place of each BEGIN and its COMMIT, so that all of it runs in the
/// step's transaction. Throws if there is any other statement among `control`.
std::string without_own_transactions(std::string_view script,
                                     std::span<const TransactionStatement> control);

}  // namespace copool::detail

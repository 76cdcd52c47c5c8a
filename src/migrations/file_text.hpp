#pragma once

#include <copool/migrations/migration.hpp>

#include <string>
#include <string_view>

namespace copool::detail {

/// A file's text without a byte-order mark, and with LF line ends. Throws unless it is UTF-8.
std::string decode_text(std::string_view bytes);

/// The "up" part of a file's text, with each line at its old number. Throws if the file's markers
/// leave any doubt about what should run.
MigrationScript up_script(std::string_view text);

/// The value in a file of `key = value` lines, in lower case and without quotes.
std::optional<std::string> setting_in(std::string_view text, std::string_view key);

}  // namespace copool::detail

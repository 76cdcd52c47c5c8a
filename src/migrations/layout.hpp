#pragma once

#include <copool/migrations/detail/embedded.hpp>

namespace copool::detail {

/// Whether `steps_in` reads the content of a file with this name. copool-embed.cmake has the same
/// rule.
bool needs_content(std::string_view path);

/// The steps among a folder's files, in order of version. Errors start with `folder`, or with the
/// path of a file in it.
Result<std::vector<Migration>> steps_in(const std::filesystem::path& folder,
                                        std::span<const MigrationFile> files);

}  // namespace copool::detail

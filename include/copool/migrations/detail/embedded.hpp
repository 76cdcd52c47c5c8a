#pragma once

#include <copool/migrations/load.hpp>

#include <span>
#include <string_view>

namespace copool::detail {

struct MigrationFile {
  /// Within the folder.
  std::string_view path;
  /// Needed only for a name that ends in ".sql", ".conf" or ".toml".
  std::string_view content;
};

/// For the source file that `copool_embed_migrations` generates.
std::vector<Migration> embedded_steps(std::string_view folder,
                                      std::span<const MigrationFile> files);

}  // namespace copool::detail

#pragma once

#include <copool/migrations/migration.hpp>

#include <filesystem>
#include <vector>

namespace copool {

/// Reads a folder of numbered SQL files, and returns its steps in order of version. It blocks, so
/// call it at start-up. An error names the file and the cause.
Result<std::vector<Migration>> load_migrations(const std::filesystem::path& folder);

/// The steps of the folder given to CMake's `copool_embed_migrations`, which defines this function.
/// If `load_migrations` would refuse that folder, a pool with these steps fails to open with the
/// same error.
std::vector<Migration> embedded_migrations();

}  // namespace copool

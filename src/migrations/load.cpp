#include "migrations/layout.hpp"
#include "migrations/step.hpp"

#include <array>
#include <cerrno>
#include <cstdio>
#include <memory>

namespace copool {
namespace detail {
namespace {

namespace fs = std::filesystem;

std::string read_whole_file(const fs::path& path) {
  const auto failure = [&](int code) {
    return fs::filesystem_error("", path, {code, std::generic_category()});
  };
  // Opening a FIFO would block.
  if (fs::exists(path) && !fs::is_regular_file(path)) {
    refuse_migration("{}: it is not a regular file", path.native());
  }
  const auto close = [](std::FILE* file) { std::fclose(file); };
  const std::unique_ptr<std::FILE, decltype(close)> file(std::fopen(path.c_str(), "rbe"));
  if (!file) throw failure(errno);
  std::string content;
  std::array<char, 16384> block{};
  while (const std::size_t size = std::fread(block.data(), 1, block.size(), file.get())) {
    content.append(block.data(), size);
  }
  if (std::ferror(file.get()) != 0) throw failure(errno);
  return content;
}

/// Adds the files below `folder`, by their paths within it. Links are followed, since a mounted
/// Kubernetes ConfigMap consists of them.
void read_folder(const fs::path& folder, const fs::path& prefix,
                 std::map<std::string, std::string>& files) {
  for (const fs::directory_entry& entry : fs::directory_iterator(folder)) {
    const fs::path name = entry.path().filename();
    if (name.native().starts_with('.')) continue;
    if (entry.is_directory()) {
      read_folder(entry.path(), prefix / name, files);
    } else {
      files[prefix / name] = needs_content(name.native()) ? read_whole_file(entry.path()) : "";
    }
  }
}

}  // namespace
}  // namespace detail

Result<std::vector<Migration>> load_migrations(const std::filesystem::path& folder) {
  std::map<std::string, std::string> contents;
  try {
    if (folder.empty()) detail::refuse_migration("the path of the migrations folder is empty");
    detail::read_folder(folder, {}, contents);
  } catch (const SqlError& failure) {
    return std::unexpected(failure.error());
  } catch (const std::filesystem::filesystem_error& failure) {
    // A relative path is most often wrong because the program runs in another folder.
    const std::filesystem::path& path = failure.path1().empty() ? folder : failure.path1();
    std::error_code unknown;
    const std::filesystem::path absolute = std::filesystem::absolute(path, unknown);
    return std::unexpected(DbError(DbError::Other, fmt::format("cannot read migrations from {}: {}",
                                                               (unknown ? path : absolute).native(),
                                                               failure.code().message())));
  }
  std::vector<detail::MigrationFile> files;
  files.reserve(contents.size());
  for (const auto& [path, content] : contents) files.push_back({path, content});
  return detail::steps_in(folder, files);
}

}  // namespace copool

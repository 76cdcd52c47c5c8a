#include "migrations/layout.hpp"

#include "core/utf8.hpp"
#include "migrations/file_name.hpp"
#include "migrations/file_text.hpp"
#include "migrations/script.hpp"
#include "migrations/step.hpp"

#include <algorithm>
#include <set>

namespace copool::detail {
namespace {

namespace fs = std::filesystem;

bool has_ending(std::string_view path, std::initializer_list<std::string_view> endings) {
  const std::string lower = ascii_lower(path);
  return std::ranges::any_of(endings, [&](std::string_view end) { return lower.ends_with(end); });
}

/// Notes, settings, tests, and what editors and downloads leave beside a file.
bool is_never_a_step(std::string_view path) {
  return has_ending(path, {"~", ".bak", ".orig", ".rej", ".swp", ".tmp", ":zone.identifier", ".md",
                           ".conf", "_test.go"});
}

void refuse_placeholder(std::string_view sql) {
  const std::size_t at = sql.find("${");
  if (at == std::string_view::npos) return;
  refuse_migration(
      "line {} has a Flyway placeholder, which copool does not replace: write the value in. If it "
      "is plain text, put placeholderReplacement=false in a file of this name with .conf added",
      line_of(sql.substr(at), sql));
}

class FolderReader {
 public:
  FolderReader(const fs::path& folder, std::span<const MigrationFile> files) : folder_(folder) {
    for (const MigrationFile& file : files) files_.emplace(file.path, file.content);
  }

  std::vector<Migration> steps() {
    for (const auto& file : files_) about(file.first, [&] { classify(file.first); });
    for (const std::string& step_folder : folders_with_other_files_) check_has_step(step_folder);
    if (found_.empty()) refuse_migration("{}: the folder has no .sql file", folder_.native());

    std::vector<Migration> steps;
    for (const auto& [version, file] : by_version()) {
      steps.push_back(MigrationAccess::make(version, file->name.name, script_of(*file)));
    }
    return steps;
  }

 private:
  struct StepFile {
    std::string_view path;
    StepName name;
  };

  /// Adds the file's path to an error.
  template <class F>
  auto about(std::string_view path, const F& work) const -> decltype(work()) {
    try {
      return work();
    } catch (const SqlError& failure) {
      throw SqlError(failure.error().with_context((folder_ / path).native()));
    }
  }

  void classify(std::string_view path) {
    if (is_never_a_step(path)) return;
    const fs::path file(path);
    const std::string parent = file.parent_path();
    const std::string stem = file.stem();
    const bool in_step_folder = is_numbered(parent) && !parent.contains('/');
    if (!has_ending(path, {".sql"})) {
      if (in_step_folder) folders_with_other_files_.insert(parent);
      if ((parent.empty() && is_numbered(stem)) || (is_numbered(stem) && stem.contains("__"))) {
        refuse_migration(
            "it is numbered like a step, but only .sql files can be run. Write the step as SQL or "
            "as a function in your program, and move this file out of the folder");
      }
      return;
    }
    if (find_invalid_utf8(path) != std::string_view::npos)
      refuse_migration("its name is not UTF-8");

    const std::string role = ascii_lower(stem);
    const bool named_by_folder =
        in_step_folder && (role == "up" || role == "migration" || role == "down");
    std::optional<StepName> name = parse_step_name(named_by_folder ? parent : stem);
    if (!name && stem.starts_with("R__")) {
      refuse_migration(
          "copool does not run repeatable migrations. Give it a version, and add a new step for "
          "each later change");
    }
    // Only Flyway looks for steps in subfolders. For the other tools those hold something else.
    if (!name || (!parent.empty() && !named_by_folder && !name->flyway)) {
      refuse_migration(
          "its name fits no layout, such as 0001_name.sql, V1__name.sql or 0001_name/up.sql. Check "
          "that this is the right folder. Rename the file if it is a step, or else move it out");
    }
    name->down = name->down || role == "down";
    found_.push_back({path, std::move(*name)});
  }

  void check_has_step(const std::string& step_folder) const {
    const auto is_inside = [&](const StepFile& file) {
      return file.path.starts_with(step_folder + '/');
    };
    if (std::ranges::any_of(found_, is_inside)) return;
    refuse_migration("{}: it is numbered like a step, but has no up.sql or migration.sql",
                     (folder_ / step_folder).native());
  }

  std::map<std::int64_t, const StepFile*> by_version() const {
    const bool dotted =
        std::ranges::any_of(found_, [](const auto& file) { return file.name.version.size() > 1; });
    const auto version_of = [&](const StepFile& file) {
      return dotted ? about(file.path, [&] { return pack_version(file.name.version); })
                    : file.name.version.front();
    };
    std::map<std::int64_t, const StepFile*> ups;
    for (const StepFile& file : found_) {
      if (file.name.down) continue;
      if (const auto [first, fresh] = ups.emplace(version_of(file), &file); !fresh) {
        refuse_migration(
            "{}: it has a duplicate version: {} has it too. If one undoes the other, end its name "
            "in "
            ".down.sql. If one is a stray copy, remove it. Otherwise give a later version to the "
            "one that no database has had",
            (folder_ / file.path).native(), first->second->path);
      }
    }
    for (const StepFile& file : found_) {
      if (ups.contains(version_of(file))) continue;
      refuse_migration("{}: it is a down file, but its up file is missing",
                       (folder_ / file.path).native());
    }
    return ups;
  }

  /// Empty if there is no such file.
  std::string text_of(const std::string& path) const {
    const auto file = files_.find(path);
    return file == files_.end() ? "" : about(path, [&] { return decode_text(file->second); });
  }

  MigrationScript script_of(const StepFile& file) const {
    const std::string path(file.path);
    const std::string text = text_of(path);
    const std::string flyway = text_of(path + ".conf");
    const std::string diesel = text_of(fs::path(path).replace_filename("metadata.toml"));
    return about(path, [&] {
      MigrationScript script = up_script(text);
      script.file = path;
      if (setting_in(flyway, "executeInTransaction") == "false" ||
          setting_in(diesel, "run_in_transaction") == "false") {
        script.transactional = false;
      }
      if (setting_in(flyway, "shouldExecute").value_or("true") != "true") {
        refuse_migration(
            "its .conf file has a shouldExecute condition, which copool does not evaluate. Make "
            "this step a function that checks the condition");
      }
      if (file.name.flyway && setting_in(flyway, "placeholderReplacement") != "false") {
        refuse_placeholder(script.sql);
      }
      return script;
    });
  }

  const fs::path& folder_;
  /// Sorted, so that the same folder always has the same first error.
  std::map<std::string_view, std::string_view> files_;
  std::vector<StepFile> found_;
  std::set<std::string> folders_with_other_files_;
};

}  // namespace

bool needs_content(std::string_view path) { return has_ending(path, {".sql", ".conf", ".toml"}); }

Result<std::vector<Migration>> steps_in(const fs::path& folder,
                                        std::span<const MigrationFile> files) {
  try {
    return FolderReader(folder, files).steps();
  } catch (const SqlError& failure) {
    return std::unexpected(failure.error());
  }
}

std::vector<Migration> embedded_steps(std::string_view folder,
                                      std::span<const MigrationFile> files) {
  Result<std::vector<Migration>> steps = steps_in(folder, files);
  if (steps) return std::move(*steps);
  return {MigrationAccess::make(0, "", steps.error().with_context("the embedded migrations"))};
}

}  // namespace copool::detail

#include "sqlite/connection/inspector.hpp"

#include "sqlite/connection/statement.hpp"

#include <utility>

namespace copool::detail {
namespace {

class SuspendedAuthorizer {
 public:
  explicit SuspendedAuthorizer(Authorizer& authorizer)
      : authorizer_(authorizer), before_(std::exchange(authorizer.suspended, true)) {}
  SuspendedAuthorizer(const SuspendedAuthorizer&) = delete;
  SuspendedAuthorizer& operator=(const SuspendedAuthorizer&) = delete;
  ~SuspendedAuthorizer() { authorizer_.suspended = before_; }

 private:
  Authorizer& authorizer_;
  const bool before_;
};

}  // namespace

int Inspector::run(const std::string& sql, const std::function<void(Row)>& each_row) const {
  const SuspendedAuthorizer suspended(authorizer_);
  sqlite3_stmt* statement = nullptr;
  int code = sqlite3_prepare_v2(handle(), sql.c_str(), -1, &statement, nullptr);
  const Prepared owner(statement);
  if (!owner) return code;

  std::vector<std::string_view> row;
  while ((code = sqlite3_step(statement)) == SQLITE_ROW) {
    row.clear();
    for (int column = 0; column < sqlite3_column_count(statement); ++column) {
      const unsigned char* const text = sqlite3_column_text(statement, column);
      row.emplace_back(text != nullptr ? reinterpret_cast<const char*>(text) : "");
    }
    if (each_row) each_row(row);
  }
  return code == SQLITE_DONE ? SQLITE_OK : code;
}

std::optional<std::string> Inspector::value(const std::string& sql) const {
  std::optional<std::string> found;
  const int code = run(sql, [&](Row row) { found = row.front(); });
  return code == SQLITE_OK ? found : std::nullopt;
}

std::string Inspector::try_prepare(const std::string& sql) const {
  const SuspendedAuthorizer suspended(authorizer_);
  sqlite3_stmt* statement = nullptr;
  const int code = sqlite3_prepare_v2(handle(), sql.c_str(), -1, &statement, nullptr);
  const Prepared owner(statement);
  return code == SQLITE_OK ? "" : sqlite3_errmsg(handle());
}

std::vector<std::string> Inspector::attached() const {
  constexpr int after_main_and_temp = 2;
  std::vector<std::string> names;
  for (int i = after_main_and_temp; const char* name = sqlite3_db_name(handle(), i); ++i) {
    names.emplace_back(name);
  }
  return names;
}

std::set<std::string> Inspector::schemas_used_by(std::string_view sql) const {
  constexpr std::size_t opcode = 1;
  constexpr std::size_t first_operand = 2;
  std::set<std::string> schemas;
  run("EXPLAIN " + std::string(sql), [&](Row row) {
    if (row[opcode] != "Transaction") return;
    schemas.emplace(sqlite3_db_name(handle(), std::stoi(std::string(row[first_operand]))));
  });
  return schemas;
}

std::string Inspector::file_of(const std::string& schema) const {
  const char* const file = sqlite3_db_filename(handle(), schema.c_str());
  return file != nullptr && vfs_of(schema) != "memdb" ? file : "";
}

bool Inspector::has_moved(const std::string& schema) const {
  int moved = 0;
  if (!file_of(schema).empty()) {
    sqlite3_file_control(handle(), schema.c_str(), SQLITE_FCNTL_HAS_MOVED, &moved);
  }
  return moved != 0;
}

sqlite3_file* Inspector::open_file_of(const std::string& schema) const {
  sqlite3_file* file = nullptr;
  sqlite3_file_control(handle(), schema.c_str(), SQLITE_FCNTL_FILE_POINTER,
                       static_cast<void*>(&file));
  return file != nullptr && file->pMethods != nullptr ? file : nullptr;
}

std::string_view Inspector::vfs_of(const std::string& schema) const {
  sqlite3_vfs* vfs = nullptr;
  sqlite3_file_control(handle(), schema.c_str(), SQLITE_FCNTL_VFS_POINTER,
                       static_cast<void*>(&vfs));
  return vfs != nullptr ? vfs->zName : "";
}

bool Inspector::has_running_statement(bool writing_only) const {
  sqlite3_stmt* statement = nullptr;
  while ((statement = sqlite3_next_stmt(handle(), statement)) != nullptr) {
    if (sqlite3_stmt_busy(statement) != 0 &&
        (!writing_only || sqlite3_stmt_readonly(statement) == 0)) {
      return true;
    }
  }
  return false;
}

}  // namespace copool::detail

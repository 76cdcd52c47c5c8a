#include "torture/sql_model.hpp"

namespace copool::test {
namespace {

/// What foreign key actions have done since they were believed to be off.
enum class Children : std::uint8_t { Untouched, Changed, Emptied };

class PlainConnection {
 public:
  PlainConnection(const fs::path& folder, const std::string& on_connect, bool reads, bool strict)
      : folder_(folder) {
    sqlite3_open_v2((folder / "app.db").c_str(), &db_,
                    reads ? SQLITE_OPEN_READONLY : SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE,
                    nullptr);
    sqlite3_extended_result_codes(db_, 1);
    sqlite3_commit_hook(
        db_, [](void* state) -> int { return *static_cast<Children*>(state) == Children::Changed; },
        &children);
    sqlite3_rollback_hook(
        db_, [](void* state) { *static_cast<Children*>(state) = Children::Untouched; }, &children);
    sqlite3_db_config(db_, SQLITE_DBCONFIG_DQS_DML, strict ? 0 : 1, nullptr);
    const std::string setup = fmt::format(
        "PRAGMA synchronous = OFF; PRAGMA foreign_keys = ON; {}; PRAGMA query_only = {:d}",
        in_folder(on_connect, folder), reads);
    EXPECT_EQ(sqlite3_exec(db_, setup.c_str(), nullptr, nullptr, nullptr), SQLITE_OK);
  }
  PlainConnection(const PlainConnection&) = delete;
  PlainConnection& operator=(const PlainConnection&) = delete;
  ~PlainConnection() { sqlite3_close(db_); }

  /// The values of its rows, or SQLite's code.
  std::expected<std::string, int> run(const std::string& sql, std::span<const int> arguments = {}) {
    sqlite3_stmt* statement = nullptr;
    int code = sqlite3_prepare_v2(db_, in_folder(sql, folder_).c_str(), -1, &statement, nullptr);
    if (code != SQLITE_OK) return std::unexpected(code);
    for (std::size_t i = 0; i < arguments.size(); ++i) {
      const std::string name = fmt::format("${}", i + 1);
      sqlite3_bind_int(statement, sqlite3_bind_parameter_index(statement, name.c_str()),
                       arguments[i]);
    }
    std::string values;
    while ((code = sqlite3_step(statement)) == SQLITE_ROW) {
      for (int column = 0; column < sqlite3_column_count(statement); ++column) {
        const unsigned char* const text = sqlite3_column_text(statement, column);
        values.append(text != nullptr ? reinterpret_cast<const char*>(text) : "NULL") += ',';
      }
    }
    sqlite3_finalize(statement);
    if (code != SQLITE_DONE) return std::unexpected(code);
    if (sql.starts_with("ROLLBACK TO") && children == Children::Emptied)
      children = Children::Changed;
    return values;
  }

  bool in_transaction() const { return sqlite3_get_autocommit(db_) == 0; }

  Children children = Children::Untouched;

 private:
  const fs::path folder_;
  sqlite3* db_ = nullptr;
};

/// After an ignored `PRAGMA foreign_keys = OFF`, a child table that an action changes must be
/// emptied before it is used or the transaction commits.
std::expected<std::string, int> run_watched(PlainConnection& db,
                                            const GeneratedStatement& statement,
                                            bool believes_keys_off) {
  // Only `child` has actions, and nothing else changes it without naming it.
  const std::string& sql = statement.sql;
  const bool empties = sql == "DELETE FROM child";
  if (db.children == Children::Changed && sql.contains("child") && !empties) {
    const auto prepared = db.run("EXPLAIN " + sql);
    return std::unexpected(prepared ? 0 : prepared.error());
  }
  const bool watched = believes_keys_off && !sql.contains("child") &&
                       !sql.starts_with("ROLLBACK") && db.in_transaction();
  const auto children = [&] { return watched ? db.run("SELECT * FROM child") : ""; };
  const auto before = children();
  auto result = db.run(sql, statement.arguments);
  if (!result) return result;
  if (children() != before) db.children = Children::Changed;
  if (empties && db.children == Children::Changed) db.children = Children::Emptied;
  return result;
}

std::expected<std::string, int> run_statement(PlainConnection& db,
                                              const GeneratedStatement& statement,
                                              bool believes_keys_off) {
  if (!statement.savepoint_fails) return run_watched(db, statement, believes_keys_off);
  std::ignore = db.run("SAVEPOINT part");
  auto result = run_watched(db, statement, believes_keys_off);
  if (result && !*statement.savepoint_fails) {
    // Outside a transaction this is a commit, which can fail.
    const auto released = db.run("RELEASE part");
    if (released) return result;
    result = released;
  }
  std::ignore = db.run("ROLLBACK TO part");
  std::ignore = db.run("RELEASE part");
  return result;
}

}  // namespace

std::string describe_error(int code) {
  return code == refusal_code ? "refused" : fmt::format("error {}", code);
}

std::string in_folder(std::string sql, const fs::path& folder) {
  constexpr std::string_view mark = "FOLDER";
  const std::size_t at = sql.find(mark);
  return at == std::string::npos ? sql : sql.replace(at, mark.size(), folder.native());
}

Transcript SqlModel::run(const GeneratedCall& call, const std::vector<bool>& refused) const {
  using Kind = GeneratedCall::Kind;
  const bool reads = call.kind == Kind::Read;
  const bool in_transaction = call.kind != Kind::WithoutTransaction;
  PlainConnection db(folder_, on_connect_, reads, strict_);
  if (in_transaction) std::ignore = db.run(reads ? "BEGIN" : "BEGIN IMMEDIATE");

  Transcript transcript;
  bool believes_keys_off = false;
  for (std::size_t i = 0; i < call.statements.size(); ++i) {
    const GeneratedStatement& statement = call.statements[i];
    std::expected<std::string, int> result = std::unexpected(refusal_code);
    if (i >= refused.size() || !refused[i]) {
      result = run_statement(db, statement, believes_keys_off);
      if (statement.sql.starts_with("PRAGMA foreign_keys =")) {
        believes_keys_off = statement.sql.ends_with("OFF") && db.run("PRAGMA foreign_keys") == "1,";
      }
    }
    transcript.results.push_back(result ? *result : describe_error(result.error()));
    // Once the transaction has been rolled back, the call can only fail.
    if ((!result && !statement.caught) || (in_transaction && !db.in_transaction()))
      return transcript;
  }

  if (call.ending == GeneratedCall::Ending::Throws ||
      call.ending == GeneratedCall::Ending::ReturnsDbError)
    return transcript;
  if (call.ending == GeneratedCall::Ending::ReturnsOwnError && strict_) {
    transcript.succeeded = true;  // with the caller's error as its value, and rolled back
  } else {
    transcript.succeeded = in_transaction ? db.run("COMMIT").has_value() : !db.in_transaction();
  }
  return transcript;
}

std::vector<std::string> SqlModel::ask(const std::vector<std::string>& queries) const {
  PlainConnection db(folder_, on_connect_, /*reads=*/true, /*strict=*/false);
  std::vector<std::string> answers;
  answers.reserve(queries.size());
  for (const std::string& sql : queries) answers.push_back(db.run(sql).value_or("error"));
  return answers;
}

}  // namespace copool::test

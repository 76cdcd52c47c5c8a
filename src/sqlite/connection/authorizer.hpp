#pragma once

#include "sqlite/connection/pragmas.hpp"
#include "sqlite/connection/table_set.hpp"

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace copool::detail {

/// Whose SQL a connection is running, from the most trusted to the least.
enum class SqlSource : std::uint8_t {
  Pool,
  Setup,          ///< `on_connect`, whose changes to the connection are meant to last.
  NoTransaction,  ///< A closure outside a transaction.
  Transaction,    ///< A closure inside the pool's transaction.
  Batch,          ///< A closure inside a transaction that it shares.
};

/// What the authorizer saw of one statement. It runs only when a statement is prepared, so this is
/// kept with the statement.
struct Usage {
  TableSet writes;
  /// It updates or deletes rows, and so may set off foreign key actions.
  bool changes_rows = false;
  /// It is a pragma, ATTACH or transaction control, which must be judged at each run.
  bool is_control = false;
  /// It is VACUUM or ALTER TABLE, which compile the whole schema again.
  bool parses_schema = false;
  bool selects = false;
  bool uses_attached = false;
  bool has_double_quotes = false;
  /// The names of the triggers, views and subqueries that it runs.
  std::set<std::string> parts = {};
  /// The tables that those read.
  std::set<std::string, TableSet::NoCase> read_by_parts = {};
};

/// What the authorizer saw of one closure.
struct Activity {
  /// Cheaper than assigning a new one, which every call would pay for.
  void clear() noexcept {
    pragmas.clear();
    foreign_keys_before.reset();
    deferred_foreign_keys = forgot_violations = vacuumed = false;
    if (!copies.empty()) copies.clear();
  }

  /// The pragmas that are yet to be checked.
  std::vector<PragmaUse> pragmas = {};
  /// The setting before the closure first changed it.
  std::optional<bool> foreign_keys_before = std::nullopt;
  bool deferred_foreign_keys = false;
  /// It turned that off while violations were pending, which SQLite then no longer counts.
  bool forgot_violations = false;
  bool vacuumed = false;
  /// The targets of VACUUM INTO.
  std::set<std::string> copies = {};
};

/// A connection's authorizer: decides what SQL may do to the connection, and notes what it did.
struct Authorizer {
  /// The arguments of SQLite's callback.
  struct Action {
    int code;
    const char* first;
    const char* second;
    const char* schema;
    /// The trigger, view or subquery that asks, or null.
    const char* part;
  };

  /// SQLITE_OK, SQLITE_IGNORE or SQLITE_DENY.
  int authorize(const Action& action);
  /// For advice: how the running code could have asked for no transaction.
  std::string_view no_transaction_option() const noexcept;

  sqlite3* db = nullptr;
  SqlSource source = SqlSource::Pool;
  bool read_only = false;
  bool in_migration = false;
  /// The main database is in memory.
  bool in_memory = false;
  /// An ATTACH has named the VFS for memory itself.
  bool asked_for_memdb = false;
  /// Allows everything and notes nothing, while the pool looks into the connection.
  bool suspended = false;
  /// Refuses everything, so that no statement is prepared again. Its program could then differ from
  /// the one that was inspected.
  bool frozen = false;

  /// The connection is no longer as `on_connect` left it, so no other caller may have it.
  bool altered = false;
  /// Since these were last cleared: a pragma, ATTACH or transaction control came; an ATTACH came.
  bool saw_control = false;
  bool saw_attach = false;
  /// If set, gets what the statement being prepared does.
  Usage* usage = nullptr;
  Activity activity;
  /// Why the last refusal was made.
  std::string refusal;

 private:
  void note_insert(const Action& action);
  int judge_attach(const char* file);
  int judge_pragma(const Action& action);
  /// Why the pragma may not be set here, or empty.
  std::string_view forbids(const PragmaUse& use, bool names_schema) const;
  int refuse(std::string why);

  /// The file that the last ATTACH named, if it gave a string literal.
  std::string last_attached_;
};

/// The state of one of SQLite's switches, such as `SQLITE_DBCONFIG_ENABLE_FKEY`.
bool is_enabled(sqlite3* db, int option);
/// A change makes SQLite prepare every statement again, and can fail one that is running.
void set_enabled(sqlite3* db, int option, bool on);

/// Whether a deferred foreign key would fail the commit.
bool has_deferred_violations(sqlite3* db);

/// Why a database in memory cannot attach a file by its plain name.
inline constexpr std::string_view attach_in_memory_refusal =
    "a \":memory:\" database cannot ATTACH or VACUUM INTO a plain path, since SQLite would use "
    "memory and not the file. Write 'file:PATH?vfs=unix', or use backup_to";

}  // namespace copool::detail

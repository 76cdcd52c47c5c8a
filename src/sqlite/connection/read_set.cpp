#include "sqlite/connection/read_set.hpp"

#include "sqlite/connection/program.hpp"
#include "sqlite/connection/sql_text.hpp"

namespace copool::detail {
namespace {

/// A b-tree, as the number of its schema and its root page.
using Tree = std::pair<int, std::int64_t>;

/// The column of EXPLAIN in which a VOpen has the address of its virtual table.
constexpr int table_column = 5;

/// Whether the current row of `program` opens the table that holds a `list`.
bool opens_list(const Inspector& inspector, sqlite3_stmt* program) {
  const auto* table = reinterpret_cast<const char*>(sqlite3_column_text(program, table_column));
  return table != nullptr && table == list_table_operand(inspector);
}

/// False if the statement also reads something that has no b-tree.
bool add_trees(const Inspector& inspector, const std::string& sql, std::set<Tree>& trees) {
  sqlite3* const db = inspector.handle();
  constexpr int opcode_column = 1;
  constexpr int root_column = 3;
  constexpr int schema_column = 4;
  sqlite3_stmt* program = nullptr;
  sqlite3_prepare_v2(db, ("EXPLAIN " + sql).c_str(), -1, &program, nullptr);
  const Prepared owner(program);
  if (!owner) return false;

  int code = SQLITE_OK;
  while ((code = sqlite3_step(program)) == SQLITE_ROW) {
    const unsigned char* const name = sqlite3_column_text(program, opcode_column);
    const std::string_view opcode = name != nullptr ? reinterpret_cast<const char*>(name) : "";
    if (opcode.empty() || opcode == "Pagecount" || opcode == "ReadCookie") return false;
    if (opcode == "VOpen" && !opens_list(inspector, program)) return false;
    if (opcode == "OpenRead" || opcode == "ReopenIdx") {
      trees.emplace(sqlite3_column_int(program, schema_column),
                    sqlite3_column_int64(program, root_column));
    }
  }
  return code == SQLITE_DONE;
}

}  // namespace

TableSet ReadSet::tables() {
  session_.tables().record_sql(nullptr);
  session_.stop_watching();  // the queries below are not the user's
  if (session_.handle_exposed()) return TableSet::everything();
  std::set<Tree> trees;
  for (const std::string& sql : statements_) {
    if (!add_trees(session_.inspector(), sql, trees)) return TableSet::everything();
  }

  TableSet read;
  for (const auto& [schema, root] : trees) {
    // Writes to SQLite's own tables, and to those behind a virtual one, are not reported by name.
    const auto table = session_.sql().query_optional<std::string>(
        fmt::format(R"(SELECT t.tbl_name FROM {0}.sqlite_master t
                       WHERE t.rootpage = ? AND t.tbl_name NOT GLOB 'sqlite_*' AND NOT EXISTS (
                         SELECT 1 FROM {0}.sqlite_master v WHERE v.type = 'table' AND v.rootpage = 0
                         AND substr(t.tbl_name, 1, length(v.name) + 1) = v.name || '_'))",
                    quote_name(sqlite3_db_name(session_.handle(), schema))),
        root);
    if (!table) return TableSet::everything();
    read.tables.insert(*table);
  }
  return read;
}

}  // namespace copool::detail

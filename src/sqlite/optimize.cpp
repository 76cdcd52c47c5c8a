#include "sqlite/optimize.hpp"

#include "sqlite/failure.hpp"
#include "sqlite/sql_text.hpp"

#include <set>

namespace copool::detail {
namespace {

struct Index {
  std::string table;
  std::string name;
  std::optional<std::string> first_column;
  bool partial;
};

bool has_statistics(Connection& db, const Index& index) {
  return db.query_optional<int>("SELECT 1 FROM main.sqlite_schema WHERE name = 'sqlite_stat1'") &&
         db.query_optional<int>("SELECT 1 FROM main.sqlite_stat1 WHERE tbl = ?", index.table) &&
         (index.partial ||  // an empty partial index gets no row of its own
          db.query_optional<int>("SELECT 1 FROM main.sqlite_stat1 WHERE idx IN (?, ?)", index.name,
                                 index.table));
}

}  // namespace

bool optimize(Connection& writer) {
  std::set<std::string> commands;
  for (const Index& index : writer.query_all<Index>(R"(
         SELECT t.name, i.name, (SELECT name FROM pragma_index_info(i.name, 'main') WHERE seqno = 0),
                i.partial
         FROM main.sqlite_schema t, pragma_index_list(t.name, 'main') i
         WHERE t.type = 'table' AND t.rootpage > 0 AND t.name NOT LIKE 'sqlite\_%' ESCAPE '\')")) {
    const std::string table = "\"main\"." + quote_name(index.table);
    if (!has_statistics(writer, index)) {
      if (writer.query_optional<int>("SELECT 1 FROM " + table)) commands.insert("ANALYZE " + table);
    } else if (index.first_column) {
      // Before SQLite 3.46, PRAGMA optimize looks only at tables for which this connection has
      // planned a query. The readers make the real ones, so the writer plans one too.
      writer.execute_script(fmt::format("EXPLAIN QUERY PLAN SELECT * FROM {} WHERE {} = 0", table,
                                        quote_name(*index.first_column)));
    }
  }
  // 0x10003: look at every table, and list the commands instead of running them.
  for (std::string& command : writer.query<std::string>("PRAGMA main.optimize(0x10003)")) {
    commands.insert(std::move(command));
  }
  if (commands.empty()) return false;

  const auto limit = writer.query_one<int>("PRAGMA analysis_limit");
  writer.execute_script("PRAGMA analysis_limit = 400");
  for (const std::string& command : commands) writer.execute_script(command);
  writer.execute_script(fmt::format("PRAGMA analysis_limit = {}", limit));
  return true;
}

}  // namespace copool::detail

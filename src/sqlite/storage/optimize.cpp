#include "sqlite/storage/optimize.hpp"

#include "sqlite/connection/session.hpp"
#include "sqlite/connection/sql_text.hpp"

#include <chrono>
#include <map>
#include <set>

namespace copool::detail {
namespace {

/// A table of up to this many rows is analysed exactly, and a larger one from this many entries of
/// each index. A small sample makes a column with few values look selective, and ruins plans.
constexpr std::int64_t most_rows_analysed = 1'000'000;
/// Writes wait meanwhile, so tables that are left after this long wait for the next interval.
constexpr auto analysis_time = std::chrono::seconds(1);

struct Index {
  std::string name;
  std::optional<std::string> first_column;
  bool partial;
};

/// What sqlite_stat1 holds for one table.
struct Statistics {
  std::int64_t rows = 0;
  std::set<std::string> indexes = {};
};

std::string in_main(std::string_view name) { return "\"main\"." + quote_name(name); }

std::map<std::string, std::vector<Index>> indexes_by_table(Connection& db) {
  std::map<std::string, std::vector<Index>> tables;
  for (auto& [table, name, column, partial] :
       db.query<std::tuple<std::string, std::string, std::optional<std::string>, bool>>(R"(
         SELECT t.name, i.name, (SELECT name FROM pragma_index_info(i.name, 'main') WHERE seqno = 0),
                i.partial
         FROM main.sqlite_schema t, pragma_index_list(t.name, 'main') i
         WHERE t.type = 'table' AND t.rootpage > 0 AND t.name NOT LIKE 'sqlite\_%' ESCAPE '\')")) {
    tables[table].push_back({std::move(name), std::move(column), partial});
  }
  return tables;
}

std::map<std::string, Statistics> statistics_by_table(Connection& db) {
  std::map<std::string, Statistics> tables;
  if (!db.query_optional<int>("SELECT 1 FROM main.sqlite_schema WHERE name = 'sqlite_stat1'")) {
    return tables;
  }
  // The primary key of a WITHOUT ROWID table is listed under the table's name.
  for (auto& [table, index, rows] : db.query<std::tuple<std::string, std::string, std::int64_t>>(R"(
         SELECT CAST(tbl AS TEXT),
                CAST(coalesce((SELECT name FROM pragma_index_list(tbl, 'main')
                               WHERE origin = 'pk' AND idx = tbl), idx, '') AS TEXT),
                CAST(stat AS INTEGER)
         FROM main.sqlite_stat1 WHERE tbl IS NOT NULL AND stat IS NOT NULL)")) {
    Statistics& statistics = tables[table];
    statistics.rows = std::max(statistics.rows, rows);
    statistics.indexes.insert(std::move(index));
  }
  return tables;
}

/// The ANALYZE commands that SQLite suggests. It estimates growth without counting rows.
std::set<std::string> suggestions(Connection& db,
                                  const std::map<std::string, std::vector<Index>>& tables) {
  // Before SQLite 3.46, PRAGMA optimize looks only at tables for which this connection has
  // planned a query. The readers make the real ones, so the writer plans one too.
  for (const auto& [table, indexes] : tables) {
    for (const Index& index : indexes) {
      if (!index.first_column) continue;
      db.execute_script(fmt::format("EXPLAIN QUERY PLAN SELECT * FROM {} WHERE {} = 0",
                                    in_main(table), quote_name(*index.first_column)));
    }
  }
  // 0x10003: look at every table, and list the commands instead of running them.
  const auto commands = db.query_all<std::string>("PRAGMA main.optimize(0x10003)");
  return {commands.begin(), commands.end()};
}

/// Analyses what the table lacks, and replaces statistics only with ones from more rows.
bool analyse(Connection& db, const std::string& table, const std::vector<Index>& indexes,
             const Statistics& known, bool suggested) {
  std::vector<std::string> targets;
  for (const Index& index : indexes) {
    // An empty partial index gets no statistics, and would be analysed at every interval.
    if (!known.indexes.contains(index.name) && (!index.partial || known.indexes.empty())) {
      targets.push_back(index.name);
    }
  }
  const bool may_have_grown = suggested && 2 * known.rows <= most_rows_analysed;
  if (targets.empty() && !may_have_grown) return false;

  const auto rows = db.query_one<std::int64_t>(fmt::format(
      "SELECT count(*) FROM (SELECT 1 FROM {} LIMIT {})", in_main(table), most_rows_analysed + 1));
  if (known.indexes.empty() || (may_have_grown && rows > 2 * known.rows)) targets = {table};
  if (rows == 0 || targets.empty()) return false;

  db.execute_script(fmt::format("PRAGMA analysis_limit = {}",
                                rows > most_rows_analysed ? most_rows_analysed : 0));
  for (const std::string& target : targets) db.execute_script("ANALYZE " + in_main(target));
  return true;
}

}  // namespace

bool optimize(Connection& writer) {
  const auto tables = indexes_by_table(writer);
  auto statistics = statistics_by_table(writer);
  const std::set<std::string> suggested = suggestions(writer, tables);
  const auto limit = writer.query_one<int>("PRAGMA analysis_limit");

  const auto ends = std::chrono::steady_clock::now() + analysis_time;
  bool changed = false;
  const Result<void> done = attempt([&] {
    for (const auto& [table, indexes] : tables) {
      if (changed && std::chrono::steady_clock::now() > ends) return;
      changed |= analyse(writer, table, indexes, statistics[table],
                         suggested.contains("ANALYZE " + in_main(table)));
    }
  });
  // Through the inspector, which also runs after a timeout.
  Session::of(writer).inspector().run(fmt::format("PRAGMA analysis_limit = {}", limit));
  or_throw(done);
  return changed;
}

}  // namespace copool::detail

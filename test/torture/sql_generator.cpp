#include "torture/sql_generator.hpp"

#include <span>

namespace copool::test {
namespace {

// In these, @ is a table, # a small number and % the name of a schema.

constexpr std::array selections{
    "SELECT rowid, v FROM @ ORDER BY 1",
    "SELECT count(*) FROM @",
    "SELECT * FROM totals",
    "SELECT * FROM keyed",
    "SELECT v FROM @ WHERE v > $2 OR v = $1 ORDER BY 1",
    "SELECT $2 * 10 + $1",
    R"(SELECT "v" FROM @ ORDER BY 1)",
    R"(SELECT "extra" FROM plain ORDER BY rowid)",
    "SELECT 'a' LIKE 'A'",
    "SELECT name FROM %.sqlite_master ORDER BY 1",
    "SELECT name FROM pragma_database_list WHERE name <> 'temp'",
    "SELECT last_insert_rowid()",
    "PRAGMA foreign_keys",
    "PRAGMA recursive_triggers",
    "PRAGMA %.user_version",
    "PRAGMA foreign_key_check",
};

constexpr std::array changes{
    "INSERT INTO @(id, v) VALUES (#, #)",
    "INSERT INTO @(v) VALUES (#), (#), (#) RETURNING v",
    "INSERT INTO @(id, v) VALUES ($2, $1)",
    "INSERT OR IGNORE INTO parent VALUES (#, #), (#, #)",
    "INSERT INTO child(parent, v) SELECT id, # FROM parent",
    "INSERT INTO child(parent, v) VALUES (#, #)",
    "INSERT INTO late(parent, v) VALUES (#, #)",
    "INSERT OR REPLACE INTO @(id, v) VALUES (#, #)",
    "INSERT OR ROLLBACK INTO @(id, v) VALUES (#, #)",
    "INSERT OR FAIL INTO @(id, v) VALUES (#, #), (#, #)",
    "INSERT INTO keyed VALUES (#, #, #) ON CONFLICT DO UPDATE SET v = v + 1",
    "INSERT INTO @(v) SELECT v FROM @ ORDER BY 1 LIMIT 2",
    "UPDATE @ SET v = $2 WHERE id = $1",
    "UPDATE @ SET v = v + 1",
    "UPDATE parent SET id = id + # WHERE id = #",
    "DELETE FROM @ WHERE v > #",
    "DELETE FROM @ WHERE id = # RETURNING v",
    R"(DELETE FROM @ WHERE "vv" = #)",
    "DELETE FROM @",
};

constexpr std::array definitions{
    "CREATE TABLE %.spare(id INTEGER PRIMARY KEY, v)",
    "CREATE TEMP TABLE plain(id, v)",
    "DROP TABLE spare",
    "CREATE UNIQUE INDEX spare_v ON spare(v)",
    "DROP INDEX spare_v",
    "ALTER TABLE plain ADD COLUMN extra DEFAULT #",
    "ALTER TABLE plain DROP COLUMN extra",
    "CREATE VIEW %.totals AS SELECT count(*), sum(v) + # FROM plain",
    "DROP VIEW totals",
    "CREATE TRIGGER %.audit AFTER DELETE ON parent BEGIN INSERT INTO plain(v) VALUES (old.v); END",
    "CREATE TRIGGER %.veto BEFORE INSERT ON main.plain WHEN new.v = # BEGIN SELECT RAISE(IGNORE); "
    "END",
    "CREATE TRIGGER %.halt AFTER UPDATE ON plain WHEN new.v = # BEGIN SELECT RAISE(ROLLBACK, "
    "'no'); END",
    "DROP TRIGGER audit",
    "DROP TRIGGER veto",
    "DROP TRIGGER halt",
    "ANALYZE main",
    "REINDEX",
};

constexpr std::array controls{
    "PRAGMA foreign_keys = OFF",
    "PRAGMA foreign_keys = OFF",
    "PRAGMA foreign_keys = ON",
    "PRAGMA defer_foreign_keys = ON",
    "PRAGMA recursive_triggers = ON",
    "PRAGMA case_sensitive_like = ON",
    "PRAGMA ignore_check_constraints = ON",
    "PRAGMA query_only = ON",
    "PRAGMA %.user_version = #",
    "PRAGMA synchronous = OFF",
    "PRAGMA cahce_size = 9",
    "ATTACH 'FOLDER/extra.db' AS extra",
    "ATTACH 'FOLDER/extra.db' AS extra",
    "ATTACH ':memory:' AS extra",
    "DETACH extra",
    "VACUUM",
    "VACUUM",
    "BEGIN",
    "COMMIT",
    "ROLLBACK",
    "SAVEPOINT mine",
    "RELEASE mine",
    "ROLLBACK TO mine",
    "SELEC",
};

constexpr std::array rebuild_parent{
    "PRAGMA foreign_keys = OFF",
    "BEGIN",
    "CREATE TABLE IF NOT EXISTS main.fresh(id INTEGER PRIMARY KEY, v CHECK (v < 12))",
    "INSERT OR IGNORE INTO fresh SELECT * FROM parent",
    "DROP TABLE parent",
    "ALTER TABLE fresh RENAME TO parent",
    "COMMIT",
};

std::string_view pick(Dice& dice, std::span<const char* const> choices) {
  return choices[static_cast<std::size_t>(dice.roll(static_cast<int>(choices.size())))];
}

GeneratedStatement generate_statement(Dice& dice, bool mostly_reads) {
  const int roll = dice.roll(mostly_reads ? 4 : 10);
  const std::string_view pattern = roll < 2 || (mostly_reads && dice.roll(2) == 0)
                                       ? pick(dice, selections)
                                   : roll == 2 || roll == 4 ? pick(dice, controls)
                                   : roll == 5              ? pick(dice, definitions)
                                                            : pick(dice, changes);
  GeneratedStatement statement;
  for (const char c : pattern) {
    if (c == '@') {
      statement.sql += pick(dice, std::array{"parent", "parent", "child", "plain", "plain", "late",
                                             "spare", "side.plain", "extra.spare"});
    } else if (c == '%') {
      statement.sql += pick(dice, std::array{"main", "main", "temp", "extra"});
    } else {
      statement.sql += c == '#' ? std::to_string(dice.roll(10)) : std::string(1, c);
    }
  }
  if (pattern.contains('$')) statement.arguments = {dice.roll(10), dice.roll(10)};
  statement.caught = dice.roll(4) != 0;
  // A closure's own transaction control, inside savepoint(), would end that savepoint.
  if (roll > 4 && dice.roll(6) == 0) statement.savepoint_fails = dice.roll(2) == 0;
  return statement;
}

}  // namespace

const std::string_view generated_schema = R"(
  CREATE TABLE main.parent(id INTEGER PRIMARY KEY, v CHECK (v < 12));
  CREATE TABLE main.child(id INTEGER PRIMARY KEY, v,
                          parent REFERENCES parent ON DELETE CASCADE ON UPDATE SET NULL);
  CREATE TABLE main.late(id INTEGER PRIMARY KEY, v,
                         parent REFERENCES parent DEFERRABLE INITIALLY DEFERRED);
  CREATE TABLE main.plain(id, v);
  CREATE TABLE main.keyed(a NOT NULL, v NOT NULL, b NOT NULL, PRIMARY KEY(a, b)) WITHOUT ROWID;)";

GeneratedCall generate_call(Dice& dice) {
  using Kind = GeneratedCall::Kind;
  GeneratedCall call{
      .kind = static_cast<Kind>(dice.roll(4)),
      .ending = static_cast<GeneratedCall::Ending>(dice.roll(3) == 0 ? dice.roll(4) : 0)};
  if (dice.roll(40) == 0) {
    for (const std::string_view sql : rebuild_parent) {
      const bool control = sql == "BEGIN" || sql == "COMMIT";
      if (!control || call.kind == Kind::WithoutTransaction) {
        call.statements.push_back({std::string(sql)});
      }
    }
    return call;
  }
  for (int count = 1 + dice.roll(6); count > 0; --count) {
    call.statements.push_back(generate_statement(dice, call.kind == Kind::Read));
  }
  return call;
}

std::string GeneratedCall::describe() const {
  constexpr std::array kinds{"a read", "a write", "a batched write",
                             "a write without a transaction"};
  constexpr std::array endings{"returns", "throws", "returns a DbError", "returns its own error"};
  std::string text = fmt::format("{} that {}:", kinds.at(std::to_underlying(kind)),
                                 endings.at(std::to_underlying(ending)));
  for (const GeneratedStatement& statement : statements) {
    text += "\n  " + statement.sql;
    for (const int argument : statement.arguments) text += fmt::format(" [{}]", argument);
    if (statement.caught) text += " (caught)";
    if (statement.savepoint_fails) {
      text += *statement.savepoint_fails ? " (savepoint that fails)" : " (savepoint)";
    }
  }
  return text;
}

}  // namespace copool::test

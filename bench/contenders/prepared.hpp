#pragma once

#include "contenders/calls.hpp"
#include "sqlite.hpp"

namespace bench {

/// A connection with its statements prepared, so that a call does not even look one up. Each runs
/// in autocommit, the cheapest transaction that SQLite has.
class Prepared {
 public:
  Prepared(const Plan& plan, const std::string& pragmas)
      : db_(plan.database, pragmas),
        read_(db_.prepare(plan.read_sql)),
        slow_(db_.prepare(plan.slow_sql)),
        write_(db_.prepare(plan.write_sql)) {}

  Rows read(Query query, std::int64_t key) {
    Statement& statement = query == Query::Slow ? slow_ : read_;
    statement.bind(key);
    Rows rows;
    while (statement.step()) rows.emplace_back(statement.integer(0), statement.text(1));
    return rows;
  }

  std::int64_t write(std::int64_t key) {
    write_.bind(key);
    write_.step();
    return db_.changes();
  }

  void run(const std::string& script) { db_.run(script); }
  Statement prepare(const std::string& sql) { return db_.prepare(sql); }

 private:
  Sqlite db_;
  Statement read_;
  Statement slow_;
  Statement write_;
};

}  // namespace bench

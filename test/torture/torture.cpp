#include "torture/torture.hpp"

#include <spdlog/logger.h>

#include <cstdlib>
#include <iostream>
#include <sstream>

namespace copool::test {
namespace {

constexpr std::string_view whole = R"(
  SELECT (SELECT count(*) FROM head) = writes AND (SELECT count(*) FROM body) = writes
         AND (SELECT total(id) FROM head) = (SELECT total(id) FROM body) FROM tally)";

// NOLINTNEXTLINE(concurrency-mt-unsafe): nothing sets the environment
const char* setting(const char* name) { return std::getenv(name); }

asio::awaitable<Result<void>> call_with_statement(DbPool pool, int id, int roll) {
  if (id == 0) {
    const Result<bool> is_whole = co_await pool.try_read(newest_is_whole());
    EXPECT_TRUE(is_whole.value_or(true)) << "a read saw part of a write";
    co_return status_of(is_whole);
  }
  const Ending ending = roll < 6 ? Ending::Abort : roll == 6 ? Ending::Rollback : Ending::Success;
  co_return status_of(co_await pool.try_write(record_statement(id, ending)));
}

asio::awaitable<void> call_until_done(Workload& load, DbPool pool, Dice dice) {
  while (load.calls > 0) {
    --load.calls;
    const int roll = dice.roll(20);
    const int id = roll < 4 ? 0 : load.next_id++;
    const std::function<void(Connection&)> closure = [id, roll](Connection& db) {
      if (id == 0) return check_whole(db);
      record(db, id);
      if (roll == 4 || roll == 5) throw std::runtime_error(std::string(Workload::on_purpose));
      if (roll == 6) db.execute("DELETE FROM tally");  // rolls back a whole batch
    };
    Result<void> result;
    if (load.calls % 16 >= 8) {  // in runs, so that statements are queued side by side
      result = co_await call_with_statement(pool, id, roll);
    } else if (id == 0) {
      result = co_await pool.try_read(closure);
    } else if (roll % 2 == 0) {
      result = co_await pool.try_write_batched(closure);
    } else {
      result = co_await pool.try_write(closure);
    }
    load.on_result(id, result);
  }
}

}  // namespace

int scaled(int quick, int thorough) { return setting("COPOOL_TORTURE") ? thorough : quick; }

unsigned seed() {
  const char* const given = setting("COPOOL_SEED");
  return given != nullptr ? static_cast<unsigned>(std::stoul(given)) : 1;
}

void report(const std::string& counts) {
  const auto& test = *::testing::UnitTest::GetInstance()->current_test_info();
  std::cout << test.test_suite_name() << '.' << test.name() << ": " << counts << '\n' << std::flush;
}

DbPoolOptions options_for(std::string_view setup) {
  const std::string schema = fmt::format(R"(
    CREATE TABLE head(id INTEGER PRIMARY KEY);
    CREATE TABLE body(id INTEGER PRIMARY KEY, pad);
    CREATE TABLE tally(writes);
    INSERT INTO tally VALUES (0);
    CREATE TRIGGER veto BEFORE DELETE ON tally BEGIN SELECT RAISE(ROLLBACK, '{0}'); END;
    CREATE VIEW entry(id, ending) AS SELECT 0, 0;
    CREATE TRIGGER record INSTEAD OF INSERT ON entry BEGIN
      INSERT INTO head VALUES (new.id);
      INSERT INTO body VALUES (new.id, randomblob(iif(new.id % 7 = 0, 9000, 300)));
      UPDATE tally SET writes = writes + 1;
      SELECT CASE new.ending WHEN 1 THEN RAISE(ABORT, '{0}') WHEN 2 THEN RAISE(ROLLBACK, '{0}') END;
    END)",
                                         Workload::on_purpose);
  return {.journal = setup.ends_with("Delete") ? JournalMode::Delete : JournalMode::Wal,
          .durability = setup.starts_with("Normal") ? Durability::Normal : Durability::Full,
          .writer_cache_pages = 4,
          .read_gate = ReadGate::Wait,
          .on_connect = [](Connection& db, Role) { db.execute("PRAGMA wal_autocheckpoint = 25"); },
          .migrations = {{1, "tables", schema}},
          .shared_sync = setup == "OwnSync" ? SharedSync::Off : SharedSync::On,
          .logger = std::make_shared<spdlog::logger>("silent")};
}

void record(Connection& db, int id) {
  db.execute("INSERT INTO head VALUES (?)", id);
  db.execute("INSERT INTO body VALUES (?, randomblob(?))", id, id % 7 == 0 ? 9000 : 300);
  db.execute("UPDATE tally SET writes = writes + 1");
}

decltype(execute("")) record_statement(int id, Ending ending) {
  return execute("INSERT INTO entry VALUES ($1, $2)", id, ending);
}

decltype(query_one<bool>("")) newest_is_whole() {
  return query_one<bool>("SELECT (SELECT max(id) FROM head) IS (SELECT max(id) FROM body)");
}

void check_whole(Connection& db) {
  if (!db.query_one<bool>(whole)) throw std::logic_error("a read saw part of a write");
}

std::set<int> audit(const fs::path& database) {
  Outsider db(database);
  const std::string integrity = db.run("PRAGMA synchronous = OFF; PRAGMA integrity_check");
  if (integrity != "ok") throw std::runtime_error("the database is damaged: " + integrity);
  if (db.run("SELECT count(*) FROM sqlite_schema") == "0") return {};
  if (db.run(std::string(whole)) != "1") throw std::runtime_error("part of a write is there");

  std::set<int> ids;
  std::istringstream list(db.run("SELECT id FROM head"));
  for (std::string id; std::getline(list, id, ',');) ids.insert(std::stoi(id));
  return ids;
}

void Ledger::note(int id, const Result<void>& result) {
  if (id == 0) return;
  if (result) {
    acknowledged.insert(id);
  } else if (!result.error().outcome_unknown()) {
    refused.insert(id);
  }
}

std::string Ledger::complaint(const fs::path& database) const try {
  const std::set<int> found = audit(database);
  for (const int id : refused) {
    if (found.contains(id)) return fmt::format("write {} gave an error, and is there", id);
  }
  for (const int id : acknowledged) {
    if (!found.contains(id)) return fmt::format("write {} was acknowledged, and is lost", id);
  }
  return {};
} catch (const std::runtime_error& error) {
  return error.what();
}

void Workload::run(asio::io_context& io, const DbPool& pool, Dice& dice) {
  std::vector<Task<void>> tasks;
  tasks.reserve(static_cast<std::size_t>(callers));
  for (int i = 0; i < callers; ++i) {
    tasks.emplace_back(io, call_until_done(*this, pool, dice.split()));
  }
  for (Task<void>& task : tasks) task.get();
}

}  // namespace copool::test

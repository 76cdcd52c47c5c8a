#pragma once

// SQLite's C API with ownership and error checks, and nothing that costs time.

#include "plan.hpp"

#include <sqlite3.h>

#include <memory>

namespace bench {

class Statement {
 public:
  Statement() = default;
  Statement(sqlite3* db, const std::string& sql) {
    sqlite3_stmt* statement = nullptr;
    if (sqlite3_prepare_v3(db, sql.c_str(), -1, SQLITE_PREPARE_PERSISTENT, &statement, nullptr) !=
        SQLITE_OK) {
      fail("{}: {}", sql, sqlite3_errmsg(db));
    }
    statement_.reset(statement);
  }

  void bind(std::int64_t key) { sqlite3_bind_int64(get(), 1, key); }

  /// Whether there is a row. After the last one, the statement is ready to run again.
  bool step() {
    if (sqlite3_step(get()) == SQLITE_ROW) return true;
    if (sqlite3_reset(get()) != SQLITE_OK) {
      fail("{}: {}", sqlite3_sql(get()), sqlite3_errmsg(sqlite3_db_handle(get())));
    }
    return false;
  }

  std::int64_t integer(int column) const { return sqlite3_column_int64(get(), column); }

  std::string text(int column) const {
    const auto* data = reinterpret_cast<const char*>(sqlite3_column_text(get(), column));
    return {data, static_cast<std::size_t>(sqlite3_column_bytes(get(), column))};
  }

  sqlite3_stmt* get() const { return statement_.get(); }

 private:
  std::unique_ptr<sqlite3_stmt, int (*)(sqlite3_stmt*)> statement_{nullptr, sqlite3_finalize};
};

class Sqlite {
 public:
  Sqlite(const std::string& file, const std::string& setup) {
    sqlite3* db = nullptr;
    const int code =
        sqlite3_open_v2(file.c_str(), &db,
                        SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_NOMUTEX, nullptr);
    db_.reset(db);
    if (code != SQLITE_OK) fail("cannot open {}: {}", file, sqlite3_errstr(code));
    run(setup);
  }

  void run(const std::string& script) {
    if (sqlite3_exec(db_.get(), script.c_str(), nullptr, nullptr, nullptr) != SQLITE_OK) {
      fail("{}: {}", script, sqlite3_errmsg(db_.get()));
    }
  }

  Statement prepare(const std::string& sql) { return {db_.get(), sql}; }

  std::int64_t integer(const std::string& sql) {
    Statement statement = prepare(sql);
    if (!statement.step()) fail("{}: no row", sql);
    return statement.integer(0);
  }

  std::int64_t changes() const { return sqlite3_changes64(db_.get()); }

 private:
  std::unique_ptr<sqlite3, int (*)(sqlite3*)> db_{nullptr, sqlite3_close_v2};
};

}  // namespace bench

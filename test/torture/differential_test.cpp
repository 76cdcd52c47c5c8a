// Generated SQL runs through a pool and through a model on plain SQLite. Each call must give the
// same results and leave the same data, or be refused with an error that the manual describes.

#include "torture/sql_model.hpp"

#include "sqlite/connection/session.hpp"
#include "support/faults.hpp"

#include <copool/sqlite/read_cache.hpp>

namespace copool::test {
namespace {

/// What shows the state of the main database.
const std::vector<std::string> views_of_main{"SELECT rowid, * FROM main.parent ORDER BY 1",
                                             "SELECT rowid, * FROM main.child ORDER BY 1",
                                             "SELECT rowid, * FROM main.late ORDER BY 1",
                                             "SELECT rowid, * FROM main.plain ORDER BY 1",
                                             "SELECT rowid, * FROM main.spare ORDER BY 1",
                                             "SELECT * FROM main.keyed",
                                             "SELECT name, sql FROM main.sqlite_master ORDER BY 1",
                                             "PRAGMA main.user_version"};

/// The values of a statement's rows, whatever their number and type.
std::string values_of(Connection& db, const std::string& sql, const std::vector<int>& arguments) {
  std::vector<detail::Param> params;
  params.reserve(arguments.size());
  for (const int argument : arguments) params.push_back(detail::to_param(argument));
  detail::Session& session = detail::Session::of(db);
  const detail::CursorHandle cursor = session.start(sql, params, /*lazy=*/false);
  std::string values;
  while (cursor->next()) {
    for (int column = 0; column < cursor->columns(); ++column) {
      const auto text = detail::attempt([&] { return std::string(cursor->text(column)); });
      values += text                      ? *text
                : cursor->is_null(column) ? "NULL"
                                          : std::to_string(cursor->integer(column));
      values += ',';
    }
  }
  return values;
}

std::string contents(const fs::path& file) {
  Outsider db(file);
  std::string all = db.run("SELECT sql FROM sqlite_master ORDER BY name; PRAGMA user_version");
  for (const std::string table : {"plain", "spare"}) {
    if (db.run("SELECT count(*) FROM sqlite_master WHERE name = '" + table + "'") == "1") {
      all += ';' + db.run("SELECT rowid, * FROM " + table);
    }
  }
  return all;
}

class Differential : public TortureTest {
 protected:
  using Kind = GeneratedCall::Kind;

  Differential() {
    options = {.journal = setup == "Delete" ? JournalMode::Delete : JournalMode::Auto,
               .vfs = setup == "Strict" ? "" : hooked_vfs(),
               .shared_sync = SharedSync::On,
               .logger = log.logger(),
               .strict = setup == "Strict"};
    options.on_connect = [this](Connection& db, Role) {
      db.execute_script(in_folder(on_connect, folder));
    };
  }

  /// Whether the manual says that the pool refuses `sql` in such a call, with this error.
  bool is_documented_refusal(const GeneratedCall& call, const std::string& sql,
                             const std::string& message) const {
    const auto starts = [&](std::initializer_list<const char*> words) {
      return std::ranges::any_of(words, [&](const char* word) { return sql.starts_with(word); });
    };
    if (message.contains("is refused")) {
      return starts({"PRAGMA synchronous"}) ||
             (call.kind != Kind::WithoutTransaction &&
              (starts({"BEGIN", "COMMIT"}) || sql == "ROLLBACK")) ||
             (call.kind == Kind::Read && starts({"PRAGMA query_only"})) ||
             (call.kind == Kind::Batched &&
              starts({"SAVEPOINT", "RELEASE", "ROLLBACK", "PRAGMA defer_"}));
    }
    return (in_memory && sql.contains("FOLDER") && message.contains("plain path")) ||
           (call.kind == Kind::WithoutTransaction && message.contains("keys are still on:")) ||
           (options.strict && message.contains("PRAGMA cahce_size does not exist")) ||
           (options.strict && message.contains("foreign keys are not enforced"));
  }

  /// Runs one statement, and gives what to record for it.
  Result<std::string> run_statement(Connection& db, const GeneratedStatement& statement) const {
    Result<std::string> values;
    const auto run = [&] {
      values = values_of(db, in_folder(statement.sql, folder), statement.arguments);
      return statement.savepoint_fails == true ? Result<void>(std::unexpect, DbError::Other, "")
                                               : Result<void>();
    };
    try {
      std::ignore = statement.savepoint_fails ? db.savepoint(run) : run();
    } catch (const SqlError& failure) {
      return std::unexpected(failure.error());
    }
    return values;
  }

  Transcript run(const DbPool& pool, const GeneratedCall& call, std::vector<bool>& refused) {
    using Own = std::expected<void, int>;
    const bool transaction = call.kind != Kind::WithoutTransaction;
    Transcript transcript;
    const std::function<Result<Own>(Connection&)> closure = [&](Connection& db) -> Result<Own> {
      bool recording = true;
      for (const GeneratedStatement& statement : call.statements) {
        const Result<std::string> result = run_statement(db, statement);
        if (recording) {
          refused.push_back(!result &&
                            is_documented_refusal(call, statement.sql, result.error().message()));
          transcript.results.push_back(
              result
                  ? *result
                  : describe_error(refused.back() ? refusal_code : result.error().sqlite_code()));
        }
        if (!result && !statement.caught) throw SqlError(result.error());
        // The closure carries on, and whatever it does must be lost.
        recording &= !transaction || !detail::Session::of(db).has_fatal_error();
      }
      if (call.ending == GeneratedCall::Ending::Throws) throw std::runtime_error("on purpose");
      if (call.ending == GeneratedCall::Ending::ReturnsDbError)
        return std::unexpected(DbError(DbError::Other, ""));
      return call.ending == GeneratedCall::Ending::ReturnsOwnError ? Own(std::unexpect, 1) : Own();
    };
    const Result<Own> result =
        await(call.kind == Kind::Read      ? pool.try_read(closure)
              : call.kind == Kind::Batched ? pool.try_write_batched(closure)
                                           : pool.try_write(closure, {.transaction = transaction}));
    transcript.succeeded = result.has_value();
    if (result) {
      EXPECT_EQ(result->has_value(), call.ending == GeneratedCall::Ending::Returns);
    }
    return transcript;
  }

  /// Runs calls on a new database, up to the first difference.
  void run_round(int calls) {
    const TempDir ours;
    const TempDir theirs;
    folder = ours.path();
    for (const TempDir* place : {&ours, &theirs}) {
      Outsider(*place / "side.db").run("PRAGMA synchronous = OFF; CREATE TABLE plain(id, v)");
    }
    Outsider(theirs / "app.db").run("PRAGMA synchronous = OFF;" + std::string(generated_schema));
    const SqlModel model(theirs.path(), on_connect, options.strict);

    const DbPool pool(io.get_executor(), options);
    value(await(pool.open(in_memory ? ":memory:" : ours / "app.db")));
    value(await(pool.try_write([](Connection& db) { db.execute_script(generated_schema); })));
    // The data is read through a cache, so a missed invalidation shows as a difference.
    const ReadCache<std::string, std::string> cache(
        pool, [](Connection& db, const std::string& sql) { return values_of(db, sql, {}); },
        {.ttl = no_timeout});

    std::string history;
    for (; calls > 0 && !HasFailure(); --calls) {
      const GeneratedCall call = generate_call(dice);
      history += call.describe() + '\n';
      std::vector<bool> refused;
      const Transcript got = run(pool, call, refused);
      const Transcript wanted = model.run(call, refused);
      EXPECT_EQ(got.results, wanted.results);
      EXPECT_EQ(got.succeeded, wanted.succeeded);
      const std::vector<std::string> data = model.ask(views_of_main);
      for (std::size_t i = 0; i < data.size(); ++i) {
        EXPECT_EQ(await(cache.get(views_of_main[i])).value_or("error"), data[i])
            << views_of_main[i];
      }
      successes += got.succeeded ? 1 : 0;
      refusals += static_cast<int>(std::ranges::count(refused, true));
    }

    const bool sound = await(pool.check_integrity()).has_value();
    value(await(pool.backup_to(ours / "backup.db")));
    EXPECT_EQ(await(pool.replace_with_file(ours / "backup.db")).has_value(), sound);
    value(await(pool.close()));
    for (const char* name : {"side.db", "extra.db"}) {
      EXPECT_EQ(contents(ours / name), contents(theirs / name)) << name;
    }
    EXPECT_FALSE(HasFailure()) << "after:\n" << history;
  }

  const bool in_memory = setup == "Memory";
  const std::string on_connect = setup == "Attached" ? "ATTACH 'FOLDER/side.db' AS side" : "";
  LogCapture log;
  fs::path folder;
  int successes = 0;
  int refusals = 0;
};

TEST_P(Differential, EachCallDoesWhatPlainSqliteDoesUnderTheManualsRules) {
  constexpr int calls = 60;
  const int rounds = scaled(4, 250);
  for (int round = 0; round < rounds; ++round) {
    run_round(calls);
    if (HasFailure()) return;
  }
  report(fmt::format("{} calls, of which {} succeeded; {} statements refused", rounds * calls,
                     successes, refusals));
  EXPECT_GT(successes, rounds * calls / 4);
}

FOR_SETUPS(Differential, "Wal", "Delete", "Memory", "Attached", "Strict");

}  // namespace
}  // namespace copool::test

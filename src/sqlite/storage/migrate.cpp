#include "sqlite/storage/migrate.hpp"

#include "migrations/apply.hpp"
#include "migrations/script.hpp"
#include "sqlite/connection/sql_text.hpp"
#include "sqlite/files/files.hpp"
#include "sqlite/storage/orphan_check.hpp"

namespace copool::detail {
namespace {

/// Takes a statement from `sql`, which starts with one, and returns it without its semicolon.
std::string_view take_statement(std::string_view& sql) {
  std::string_view head = sql;
  bool trigger = false;
  if (same_name(take_token(head), "CREATE")) {
    if (starts_with_keyword(head, "TEMP") || starts_with_keyword(head, "TEMPORARY")) {
      take_token(head);
    }
    trigger = starts_with_keyword(head, "TRIGGER");
  }
  const char* const start = sql.data();
  for (bool after_semicolon = false;;) {
    const std::string_view token = take_token(sql);
    // A trigger's body has semicolons, and ends with an END that follows one.
    if (after_semicolon && same_name(token, "END")) trigger = false;
    after_semicolon = skip_comments(sql).starts_with(';');
    if ((after_semicolon && !trigger) || skip_trivia(sql).empty()) return {start, sql.data()};
  }
}

std::vector<TransactionStatement> transaction_statements(std::string_view script) {
  using Kind = TransactionStatement::Kind;
  std::vector<TransactionStatement> found;
  while (!(script = skip_trivia(script)).empty()) {
    const std::string_view statement = take_statement(script);
    std::string_view rest = statement;
    const std::string verb = ascii_lower(take_token(rest));
    if (verb != "begin" && verb != "commit" && verb != "end" && verb != "rollback") continue;
    for (const char* word : {"DEFERRED", "IMMEDIATE", "EXCLUSIVE", "TRANSACTION"}) {
      if (starts_with_keyword(rest, word)) take_token(rest);
    }
    if (verb == "rollback" && starts_with_keyword(rest, "TO")) continue;
    // More words mean a missing semicolon, and the next statement must not vanish with this one.
    const bool plain = verb != "rollback" && take_token(rest).empty();
    found.push_back({statement, !plain            ? Kind::Other
                                : verb == "begin" ? Kind::Begin
                                                  : Kind::Commit});
  }
  return found;
}

class SqliteMigrations final : public MigrationDatabase {
 public:
  SqliteMigrations(Session& writer, const std::function<Session&()>& reconnect,
                   const PoolContext& context, const StopFlag& stop)
      : writer_(&writer), reconnect_(reconnect), context_(context), stop_(stop) {}

  /// Leaves the connection fit for callers.
  void finish() {
    if (!foreign_keys_) return;
    writer_->mistakes().end_migrations();
    writer_->run_script(fmt::format("PRAGMA foreign_keys = {:d}", *foreign_keys_));
  }

  Result<void> try_read(const Work& work) override {
    return unless_busy([&] {
      connect_if_needed();
      work();
    });
  }

  Result<void> try_write(std::string_view, const Work& work) override {
    Result<void> locked = unless_busy([&] {
      prepare_connection();
      writer_->transaction().begin_write();
    });
    if (!locked) return locked;
    const Result<void> done = attempt([&] {
      work();
      writer_->transaction().commit();
      sync_other_files();
    });
    writer_->transaction().rollback();
    or_throw(done);
    return {};
  }

  void run(const MigrationStep& step) override {
    if (const MigrationScript* script = step.script()) {
      const std::string text = with_plain_line_ends(script->sql);
      const std::string sql = without_own_transactions(text, transaction_statements(text));
      run_checked(step, SqlSource::Transaction, [&](Connection& db) { db.execute_script(sql); });
    } else {
      run_checked(step, SqlSource::Transaction, std::cref(step.migration));
    }
  }

  void run_without_transaction(const MigrationStep& step, bool& changed_nothing) override {
    const Result<void> done = attempt([&] {
      run_checked(step, SqlSource::NoTransaction, std::cref(step.migration));
      sync_other_files();
    });
    changed_nothing = !writer_->transaction().closure_committed();  // a VACUUM is safe to repeat
    // The mark must be brought up to date even if `open` has been cancelled.
    if (stop_.requested()) writer_->set_stop_flag(nullptr);
    or_throw(done);
  }

  void check_not_stopped() override { throw_if_stopped(stop_); }

  std::vector<std::string> tables() override {
    return writer_->sql().query_all<std::string>(
        "SELECT name FROM main.sqlite_schema WHERE type = 'table' AND name NOT GLOB 'sqlite_*' AND "
        "name NOT GLOB '_litestream_*'");
  }
  const Dialect& dialect() const override { return dialect_; }
  std::vector<Row> select(std::string_view sql) override {
    return writer_->sql().query_all<Row>(sql);
  }
  void execute(std::string_view sql) override { writer_->run_script(sql); }
  void execute(std::string_view sql, std::int64_t version,
               const std::optional<std::string>& text) override {
    writer_->sql().execute(sql, version, text);
  }

 private:
  static Result<void> unless_busy(const Work& work) {
    Result<void> done = attempt(work);
    if (!done && done.error().kind() != DbError::Busy) throw SqlError(done.error());
    return done;
  }

  void connect_if_needed() {
    if (writer_ == nullptr) writer_ = &reconnect_();
  }

  void prepare_connection() {
    if (std::exchange(used_, false) && (writer_->must_replace() || writer_->handle_exposed())) {
      writer_ = nullptr;
      foreign_keys_.reset();
    }
    connect_if_needed();
    if (foreign_keys_) return;
    // With foreign keys on, dropping a parent table to rebuild it would cascade into its children.
    const bool on = writer_->sql().query_one<bool>("PRAGMA foreign_keys");
    writer_->run_script("PRAGMA foreign_keys = OFF");
    writer_->mistakes().begin_migrations(/*keys_checked=*/on);
    foreign_keys_ = on;
  }

  void run_checked(const MigrationStep& step, SqlSource source,
                   const std::function<void(Connection&)>& work) {
    used_ = true;
    const std::string name = describe(step.migration);
    std::optional<OrphanCheck> orphans;
    if (*foreign_keys_) orphans.emplace(*writer_);
    or_throw(writer_->run_closure(source, {.name = name}, work));
    if (orphans) orphans->finish(context_.strictness, name);
  }

  void sync_other_files() {
    for (const fs::path& folder : writer_->transaction().take_unsynced_folders())
      files::confirm_change(folder);
  }

  const Dialect dialect_{"main", "INTEGER", "TEXT", "strftime('%Y-%m-%dT%H:%M:%SZ', 'now')"};
  /// Null while it must be replaced, which can take several tries if the file is locked.
  Session* writer_;
  const std::function<Session&()>& reconnect_;
  const PoolContext& context_;
  const StopFlag& stop_;
  /// A step has run on this connection.
  bool used_ = false;
  /// The connection's own setting, once it has been turned off.
  std::optional<bool> foreign_keys_;
};

}  // namespace

bool migrate(Session& writer, const std::function<Session&()>& reconnect,
             const PoolContext& context, const StopFlag& stop) {
  const DbPoolOptions& options = context.options;
  SqliteMigrations database(writer, reconnect, context, stop);
  const bool migrated =
      apply_migrations(database, {options.migrations, options.migration_rules, context.strictness,
                                  options.busy_timeout, options.read_only});
  database.finish();
  return migrated;
}

}  // namespace copool::detail

void copool::Migration::operator()(Connection& db) const {
  if (const auto* script = std::get_if<detail::MigrationScript>(&body_)) {
    return db.execute_script(script->sql);
  }
  detail::check_runs_on(*this, detail::DatabaseKind::Sqlite);
  std::get<detail::MigrationFunction<Connection>>(body_)(db);
}

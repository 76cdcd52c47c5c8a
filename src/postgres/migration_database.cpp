#include "postgres/migration_database.hpp"

#include "core/errors.hpp"
#include "migrations/script.hpp"

namespace copool::detail {
namespace {

/// Part of stored format 2: every release must use this key. It is "copool" in ASCII.
constexpr std::int64_t migration_lock_key = 0x636F706F6F6C;

/// Followed by the search path under which the record was created.
constexpr std::string_view record_comment = "copool search_path=";

TransactionStatement::Kind transaction_kind(std::string_view statement) {
  using Kind = TransactionStatement::Kind;
  // Options such as an isolation level would be lost, so only the plain forms count.
  const std::string words = letters_of(statement);
  for (const std::string noise : {"", "work", "transaction"}) {
    if (words == "begin" + noise || words == "start" + noise) return Kind::Begin;
    if (words == "commit" + noise || words == "end" + noise) return Kind::Commit;
  }
  return Kind::Other;
}

void refuse_transaction_control(const PgProtocol::Request& request) {
  if (!controls_transaction(classify(request.sql))) return;
  throw SqlError({DbError::Sql, fmt::format("a migration is one transaction, which it cannot begin "
                                            "or end: use savepoint(), or {}{}",
                                            no_transaction_script, in_statement(request.sql))});
}

/// The server finds these faults before it starts the work, unless a procedure has committed first.
bool was_refused_unrun(const DbError& error, std::string_view statement) {
  const std::string verb = ascii_lower(statement.substr(0, 4));
  return error.sqlstate().starts_with("42") && verb != "call" && !verb.starts_with("do");
}

}  // namespace

void PgMigrations::call(PgSession::Call how, const Work& work) {
  how.stop = &stop_;
  // Behind a pooler, a step that fails outside a transaction takes its connection with it.
  if (session_->is_broken() && !stop_.requested()) session_ = &reconnect_();
  const Result<void> done = session_->run(std::move(how), [&](PgConnection& db) {
    db_ = &db;
    work();
    return Result<void>();
  });
  db_ = nullptr;
  stop_.cancel_commit();
  if (!done) throw SqlError(done.error());
}

Result<void> PgMigrations::try_read(const Work& work) {
  call({.transactional = true, .caller = {.name = "migrations"}}, work);
  return {};
}

Result<void> PgMigrations::try_write(std::string_view name, const Work& work) {
  bool locked = false;
  // Each statement takes a new snapshot, and so sees what the last holder of the lock committed.
  call({.writes = true,
        .transactional = true,
        .isolation = PgIsolation::ReadCommitted,
        .caller = {.name = name},
        .observer = refuse_transaction_control},
       [&] {
         // A statement that blocked on the lock would hold a snapshot, which CREATE INDEX
         // CONCURRENTLY waits for. A lock of the session's would be lost behind a pooler.
         locked = db_->query_one<bool>("SELECT pg_catalog.pg_try_advisory_xact_lock($1::bigint)",
                                       migration_lock_key);
         if (locked) work();
       });
  if (locked) return {};
  return std::unexpected(DbError(DbError::Busy, "another session holds the migration lock"));
}

void PgMigrations::check_not_stopped() {
  if (stop_.requested()) throw SqlError(call_stopped());
  if (!wanted_()) throw SqlError({DbError::Closed, "it was closed before open had finished"});
}

void PgMigrations::run(const MigrationStep& step) {
  // A step may take another role, which may have no right to the record.
  const auto role = db_->query_one<std::string>("SELECT pg_catalog.current_setting('role')");
  try {
    if (const MigrationScript* script = step.script()) {
      const std::string text = with_lf_line_ends(script->sql);
      std::vector<TransactionStatement> control;
      for (const std::string_view statement : statements_of(text)) {
        if (controls_transaction(classify(statement))) {
          control.push_back({statement, transaction_kind(statement)});
        }
      }
      const std::string sql = without_own_transactions(text, control);
      for (const std::string_view statement : statements_of(sql)) run_statement(statement, sql);
    } else {
      std::get<MigrationFunction<PgConnection>>(MigrationAccess::body(step.migration))(*db_);
    }
  } catch (const SqlError& failure) {
    // A statement that cannot run in a transaction, or a new enum value that is not committed yet.
    const std::string& state = failure.sqlstate();
    if (state != "25001" && state != "55P04" && state != "2D000") throw;
    throw SqlError(failure.error().with_context(
        fmt::format("this needs a step of its own, or {}", no_transaction_script)));
  }
  db_->execute("SELECT pg_catalog.set_config('role', $1, true)", role);
}

void PgMigrations::run_without_transaction(const MigrationStep& step, bool& changed_nothing) {
  const std::string name = describe(step.migration);
  const std::string sql = with_lf_line_ends(step.script()->sql);
  std::string_view refused_unrun;
  const Result<void> done = attempt([&] {
    call({.writes = true, .caller = {.name = name}}, [&] {
      bool first = true;
      for (const std::string_view statement : statements_of(sql)) {
        try {
          run_statement(statement, sql);
        } catch (const SqlError& failure) {
          if (first && was_refused_unrun(failure.error(), statement)) refused_unrun = statement;
          throw;
        }
        first = false;
      }
    });
  });
  // A concurrent build commits its index before it evaluates that index's expressions.
  changed_nothing =
      !refused_unrun.empty() && !(mentions(refused_unrun, "CONCURRENTLY") && has_invalid_index());
  or_throw(done);
}

bool PgMigrations::has_invalid_index() {
  bool found = true;
  std::ignore = attempt([&] {
    return try_read([&] {
      found = db_->query_one<bool>(
          "SELECT EXISTS (SELECT FROM pg_catalog.pg_index WHERE NOT indisvalid)");
    });
  });
  return found;
}

std::vector<std::string_view> PgMigrations::statements_of(std::string_view script) {
  return split_script(script, !db_->query_one<bool>("SELECT pg_catalog.current_setting("
                                                    "'standard_conforming_strings')::boolean"));
}

void PgMigrations::run_statement(std::string_view statement, std::string_view script) {
  try {
    session_->execute(statement);
  } catch (const SqlError& failure) {
    throw SqlError(failure.error().with_context(
        fmt::format("line {} of the script", line_of(statement, script))));
  }
}

std::string PgMigrations::find_schema() {
  search_path_ = db_->query_one<std::string>("SELECT pg_catalog.current_setting('search_path')");
  if (!chosen_schema_.empty()) return std::string(chosen_schema_);

  const auto first = db_->query_one<std::optional<std::string>>("SELECT current_schema::text");
  if (!first) {
    refuse_migration(
        "no schema of the search_path ({}) exists and may be used, so the migration record has no "
        "place: create the schema, or set the option migration_schema",
        search_path_);
  }
  const auto found = db_->query_optional<std::tuple<std::string, std::optional<std::string>>>(R"(
      SELECT n.nspname::text, pg_catalog.obj_description(c.oid, 'pg_class')
        FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
       WHERE c.relname = '_copool_migrations' AND pg_catalog.pg_table_is_visible(c.oid))");
  if (!found) return *first;

  // A record further along the path is this pool's if a step has since created the first schema.
  // But it may as well be another tenant's, and either guess would skip or repeat steps.
  const auto& [schema, comment] = *found;
  if (schema == *first || comment == std::string(record_comment) + search_path_) return schema;
  refuse_migration(
      "the migration record is in the schema {0}, but the search_path starts with {1}. Set the "
      "option migration_schema: to {0} if that record is this program's, or to {1} to start "
      "another",
      schema, *first);
}

std::vector<std::string> PgMigrations::tables() {
  const std::string schema = find_schema();
  dialect_.schema = quote_name(schema);
  // An extension's tables, such as those of PostGIS, are also in a database that counts as empty.
  return db_->query_all<std::string>(R"(
      SELECT c.relname::text
        FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
       WHERE n.nspname::text = $1 AND c.relkind IN ('r', 'p') AND NOT EXISTS (
             SELECT FROM pg_catalog.pg_depend d
              WHERE d.classid = c.tableoid AND d.objid = c.oid AND d.deptype = 'e'))",
                                     schema);
}

void PgMigrations::on_record_created() {
  // COMMENT takes no parameter, so the server quotes the text.
  session_->execute(db_->query_one<std::string>(
      "SELECT pg_catalog.format('COMMENT ON TABLE %s._copool_migrations IS %L', $1::text, "
      "$2::text)",
      dialect_.schema, std::string(record_comment) + search_path_));
}

}  // namespace copool::detail

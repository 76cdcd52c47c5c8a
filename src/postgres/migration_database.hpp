#pragma once

#include "migrations/database.hpp"
#include "postgres/connection/session.hpp"

namespace copool::detail {

/// Migrations on one connection to the primary. Each transaction is a call of the session, which
/// clears what a step leaves behind, and needs nothing that a pooler would lose.
class PgMigrations final : public MigrationDatabase {
 public:
  /// `reconnect` returns a new session, or throws. `schema` is the option `migration_schema`.
  PgMigrations(PgSession& session, std::function<PgSession&()> reconnect, std::string_view schema,
               StopFlag& stop, const std::function<bool()>& wanted)
      : session_(&session),
        reconnect_(std::move(reconnect)),
        chosen_schema_(schema),
        stop_(stop),
        wanted_(wanted) {}

  Result<void> try_read(const Work& work) override;
  Result<void> try_write(std::string_view name, const Work& work) override;
  void run_without_transaction(const MigrationStep& step, bool& changed_nothing) override;
  void check_not_stopped() override;

  void run(const MigrationStep& step) override;
  std::vector<std::string> tables() override;
  const Dialect& dialect() const override { return dialect_; }
  std::vector<Row> select(std::string_view sql) override { return db_->query_all<Row>(sql); }
  void execute(std::string_view sql) override { session_->execute(sql); }
  void execute(std::string_view sql, std::int64_t version,
               const std::optional<std::string>& text) override {
    db_->execute(sql, version, text);
  }
  void on_record_created() override;

 private:
  void call(PgSession::Call how, const Work& work);
  /// True also if that cannot be told.
  bool has_invalid_index();
  std::string find_schema();
  std::vector<std::string_view> statements_of(std::string_view script);
  /// `statement` is a part of `script`.
  void run_statement(std::string_view statement, std::string_view script);

  PgSession* session_;
  const std::function<PgSession&()> reconnect_;
  const std::string_view chosen_schema_;
  StopFlag& stop_;
  const std::function<bool()>& wanted_;
  /// Set during a call.
  PgConnection* db_ = nullptr;
  Dialect dialect_{"", "bigint", "timestamptz", "pg_catalog.clock_timestamp()"};
  /// As it was before the step, which may change it.
  std::string search_path_;
};

}  // namespace copool::detail

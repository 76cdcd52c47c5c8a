#pragma once

#include "migrations/step.hpp"

#include <tuple>

namespace copool::detail {

/// What migrations need of SQLite or PostgreSQL. Its calls block, and failures throw `SqlError`.
class MigrationDatabase {
 public:
  using Work = std::function<void()>;
  using Row = std::tuple<std::int64_t, std::optional<std::string>, std::optional<std::string>>;

  /// Where the record's SQL differs between databases.
  struct Dialect {
    /// Quoted.
    std::string schema;
    std::string_view integer_type;
    std::string_view time_type;
    std::string_view now;
  };

  /// These two return an error only if another process holds a lock, and nothing was done.
  virtual Result<void> try_read(const Work& work) = 0;
  /// Runs `work` in a transaction that excludes all other processes that migrate, and commits.
  /// `name` is for warnings.
  virtual Result<void> try_write(std::string_view name, const Work& work) = 0;

  /// Call outside both. If it fails, it sets `changed_nothing` when that is certain.
  virtual void run_without_transaction(const MigrationStep& step, bool& changed_nothing) = 0;
  /// Throws if the pool no longer wants to open.
  virtual void check_not_stopped() = 0;

  // For `work`.
  virtual void run(const MigrationStep& step) = 0;
  /// The tables in the record's schema, apart from the database's own.
  virtual std::vector<std::string> tables() = 0;
  virtual const Dialect& dialect() const = 0;
  virtual std::vector<Row> select(std::string_view sql) = 0;
  virtual void execute(std::string_view sql) = 0;
  virtual void execute(std::string_view sql, std::int64_t version,
                       const std::optional<std::string>& text) = 0;
  /// Called when the record's tables have just been created.
  virtual void on_record_created() {}

 protected:
  ~MigrationDatabase() = default;
};

}  // namespace copool::detail

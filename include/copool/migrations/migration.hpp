#pragma once

#include <copool/core/call_options.hpp>
#include <copool/core/detail/closure.hpp>

#include <concepts>
#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <utility>
#include <variant>

namespace copool {

class Connection;
class PgConnection;

namespace detail {

struct MigrationAccess;

struct MigrationScript {
  std::string sql;
  bool transactional = true;
  /// Its path within its folder, if it was loaded from one.
  std::string file = {};
};

template <class Db>
using MigrationFunction = std::function<void(Db&)>;

/// An error stands for an embedded folder that could not be loaded, and fails `open`.
using MigrationBody = std::variant<MigrationScript, MigrationFunction<Connection>,
                                   MigrationFunction<PgConnection>, DbError>;

/// In this order, a generic lambda's body is never compiled for PostgreSQL.
template <class F>
concept PgMigrationFunction = !std::invocable<F, Connection&> && std::invocable<F, PgConnection&>;

template <class Db, class F>
MigrationFunction<Db> make_migration_function(F step) {
  return [run = std::move(step)](Db& db) mutable {
    const auto result = detail::invoke_closure(run, db);
    if (!result) throw SqlError(result.error());
    if (ConnectionAccess::must_roll_back(db, result)) {
      throw SqlError({DbError::Other, own_error().message()});
    }
  };
}

}  // namespace detail

/// One step of a schema's history. It runs once, in a transaction that also records it.
class Migration {
 public:
  /// `sql` is a script, as for `execute_script`. It runs outside a transaction if it starts with
  /// the comment `-- no-transaction`. A version is 0 or more.
  Migration(std::int64_t version, std::string name, std::string sql);

  /// A step for a `DbPool`, as a generic lambda always is. It fails by throwing, or by returning a
  /// `Result` that is an error. Under the option `strict`, so does a `std::expected` with an error
  /// of any other type.
  template <std::invocable<Connection&> F>
  Migration(std::int64_t version, std::string name, F step)
      : version_(version),
        name_(std::move(name)),
        body_(std::in_place_type<detail::MigrationFunction<Connection>>,
              detail::make_migration_function<Connection>(std::move(step))) {}

  /// The same for a `PgPool`.
  template <detail::PgMigrationFunction F>
  Migration(std::int64_t version, std::string name, F step)
      : version_(version),
        name_(std::move(name)),
        body_(std::in_place_type<detail::MigrationFunction<PgConnection>>,
              detail::make_migration_function<PgConnection>(std::move(step))) {}

  std::int64_t version() const noexcept { return version_; }
  const std::string& name() const noexcept { return name_; }
  /// Runs the step in the caller's transaction, and does not record it.
  void operator()(Connection& db) const;

 private:
  friend detail::MigrationAccess;

  std::int64_t version_;
  std::string name_;
  detail::MigrationBody body_;
};

/// What a pool does when a database's history differs from its list of migrations.
struct MigrationRules {
  /// For a database that has tables but no migration record: the steps up to this version are
  /// recorded and not run. Zero: all of them run, as they always do on an empty database.
  std::int64_t baseline = 0;
  /// Opens a database that has steps later than the last one in the list.
  bool allow_newer = false;
  /// Applies a step whose version is below one that has been applied.
  bool allow_out_of_order = false;
  /// How long to wait for each step that another process is running. Unset, it is `busy_timeout`
  /// for a `DbPool`, and a minute for a `PgPool`.
  std::optional<Duration> wait_timeout = std::nullopt;
};

}  // namespace copool

#pragma once

#include <copool/sqlite/connection.hpp>

#include <concepts>
#include <cstdint>
#include <functional>
#include <string>
#include <utility>

namespace copool {

/// One step of a schema's history. It runs once, in a transaction that also records it.
class Migration {
 public:
  /// `sql` is a script, as for `Connection::execute_script`. Versions start at 1.
  Migration(std::int64_t version, std::string name, std::string sql);

  /// `step` fails by throwing, or by returning a `Result` that is an error. Under the option
  /// `strict`, so does a `std::expected` with an error of any other type.
  template <std::invocable<Connection&> F>
  Migration(std::int64_t version, std::string name, F step)
      : version_(version),
        name_(std::move(name)),
        step_([run = std::move(step)](Connection& db) mutable {
          const auto result = detail::invoke_closure(run, db);
          if (!result) throw SqlError(result.error());
          if (detail::ConnectionAccess::must_roll_back(db, result)) {
            throw SqlError({DbError::Other, detail::own_error().message()});
          }
        }) {}

  std::int64_t version() const noexcept { return version_; }
  const std::string& name() const noexcept { return name_; }
  void operator()(Connection& db) const { step_(db); }

 private:
  std::int64_t version_;
  std::string name_;
  std::function<void(Connection&)> step_;
};

}  // namespace copool

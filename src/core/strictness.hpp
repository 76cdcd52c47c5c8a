#pragma once

#include "core/log.hpp"

#include <copool/core/error.hpp>

#include <set>

namespace copool::detail {

/// Whose code is running: the closure of the call at `where`, or else what `name` says.
struct Caller {
  std::source_location where = {};
  /// Such as "on_connect".
  std::string_view name = {};
};

/// Applies the option `strict` to input that is almost always a mistake, but that a working program
/// could rely on. Thread-safe.
class Strictness {
 public:
  Strictness(bool strict, const Log& log) : strict_(strict), log_(log) {}

  bool strict() const noexcept { return strict_; }
  /// For the owner's `ForkHandler`.
  Mutex& mutex() const noexcept { return mutex_; }

  /// Logs `problem` once for each statement. Without `sql`, once for each caller.
  void warn(std::string_view problem, std::string_view sql, const Caller& caller) const;
  /// Throws `problem` as an `Sql` error under `strict`, and otherwise warns.
  void report(std::string_view problem, std::string_view sql, const Caller& caller) const;

  /// For a function that returned an error of its own type: true if that counts as a failure.
  /// Otherwise it warns that `consequence` follows.
  bool rejects_own_error(const Caller& caller,
                         std::string_view consequence = "its work is committed") const;
  /// For what `Callback::run` gave: throws an error under `strict`, and otherwise warns of it.
  void check_callback(const Result<void>& returned, std::string_view name) const;

 private:
  const bool strict_;
  const Log& log_;
  mutable Mutex mutex_;
  /// A hash of each warning so far.
  mutable std::set<std::size_t> warned_ GUARDED_BY(mutex_);
};

}  // namespace copool::detail

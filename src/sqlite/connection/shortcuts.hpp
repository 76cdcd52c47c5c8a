#pragma once

#include "sqlite/connection/statement.hpp"
#include "sqlite/connection/wal_index_header.hpp"

#include <copool/core/one_statement.hpp>

namespace copool::detail {

/// The failure of a shortcut, after which its statement runs the usual way. No caller sees it.
DbError must_run_again();
bool is_must_run_again(const DbError& error) noexcept;

/// Knows which of one connection's statements may take a shortcut: a read may run in place, on its
/// caller's thread, and a write may share a transaction. Both must have proved quick, and call none
/// of the user's code.
class Shortcuts {
 public:
  explicit Shortcuts(Session& session) : session_(session) {}

  /// Call on the worker's thread, when a one-statement call has run without an error of SQLite's.
  void note_run(const OwnedSql& call) noexcept;

  /// The statement of `call`, if it may take that shortcut. Otherwise null. They never block.
  Statement* find_in_place_read(const OwnedSql& call) noexcept;
  Statement* find_shared_write(const OwnedSql& call) noexcept;

  /// Gets the connection ready for an in-place read, or returns false. It goes on with the last
  /// one's transaction if `may_reuse` and nothing has been committed since. Otherwise it begins one
  /// only if that is to be kept.
  bool choose_snapshot(bool may_reuse, bool keep) noexcept;

 private:
  Statement* find(const OwnedSql& call) noexcept;
  Statement* find_proved(const OwnedSql& call) noexcept;
  bool can_read_in_place();

  Session& session_;
  /// What `can_read_in_place` found, once a statement has needed it.
  std::optional<bool> reads_in_place_;
  WalIndexHeader header_;
};

}  // namespace copool::detail

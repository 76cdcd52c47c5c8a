#pragma once

#include "sqlite/footprint.hpp"

#include <cstdint>
#include <string>
#include <string_view>

namespace copool::detail {

/// Whose SQL a connection is running, from the most trusted to the least.
enum class Trust : std::uint8_t {
  Pool,
  Setup,        ///< `on_connect`, whose changes to the connection are meant to last.
  Loose,        ///< A closure outside a transaction.
  Transaction,  ///< A closure inside the pool's transaction.
  Batch,        ///< A closure inside a transaction that it shares.
};

/// A connection's authorizer: decides what SQL may do to the connection, and notes what it did.
struct Policy {
  /// SQLITE_OK or SQLITE_DENY, for the arguments of SQLite's callback.
  int authorize(int action, const char* first, const char* second, const char* schema);

  Trust trust = Trust::Pool;
  bool read_only = false;

  /// The connection is no longer as `on_connect` left it, so no other caller may have it.
  bool altered = false;
  /// Since these were last cleared: a statement came that must be judged at each run, and so is
  /// not cached; an ATTACH came.
  bool saw_control = false;
  bool saw_attach = false;
  /// If set, gets the tables that the statement being prepared writes to.
  Footprint* writes = nullptr;
  /// Why the last refusal was made.
  std::string refusal;

 private:
  int judge_pragma(std::string_view name, const char* schema);
  int refuse(std::string why);
};

}  // namespace copool::detail

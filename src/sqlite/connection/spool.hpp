#pragma once

#include "sqlite/connection/session.hpp"

namespace copool::detail {

/// A query's rows, copied to a temporary file that SQLite deletes by itself.
struct Spool {
  /// The connection to that file.
  std::unique_ptr<Session> session;
  /// A query for the rows, in order and with the same column names.
  std::string select;
};

/// Reads all the rows of `source`, in bounded memory.
Spool spool_rows(Statement& source);

}  // namespace copool::detail

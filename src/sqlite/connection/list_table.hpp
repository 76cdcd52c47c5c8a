#pragma once

// The table-valued function through which a statement reads a `list`. It needs no storage, so it
// works on a connection that only reads, and one statement serves lists of every length.

#include <copool/core/detail/param.hpp>

#include <sqlite3.h>

namespace copool::detail {

/// `SELECT value FROM copool_list(?)` returns the items of a parameter that `bind_list` has set.
inline constexpr const char* list_table = "copool_list";

// These return SQLite's result code.
int register_list_table(sqlite3* db) noexcept;
/// `list` must outlive the statement's run.
int bind_list(sqlite3_stmt* statement, int index, const Param& list) noexcept;

}  // namespace copool::detail

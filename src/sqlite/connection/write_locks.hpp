#pragma once

#include "sqlite/connection/inspector.hpp"

namespace copool::detail {

// BEGIN IMMEDIATE takes the write lock of every attached database, and COMMIT then waits for the
// readers of each that has a rollback journal, even if nothing was written there. These lock one
// database, inside an open transaction. Each returns SQLite's result code.

/// Takes the write lock of `schema`, and changes nothing.
int lock_for_write(const Inspector& inspector, const std::string& schema);

/// Keeps other writers out of the attached database `schema`, so that a write can safely follow a
/// read. Unless it is written, COMMIT does not wait for its readers. `wait` is the busy handler.
int reserve(const Inspector& inspector, const std::string& schema,
            const std::function<bool(int attempts)>& wait);

}  // namespace copool::detail

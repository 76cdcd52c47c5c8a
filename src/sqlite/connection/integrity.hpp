#pragma once

#include "sqlite/connection/session.hpp"
#include "sqlite/files/files.hpp"

namespace copool::detail {

/// Reads the whole main database. Throws `Corrupt` for damage, and returns a fault that SQL can
/// repair as an `Sql` error. The result is the same on a read-only connection.
Result<void> check_integrity(Session& session, const fs::path& shown_as);

/// After `sql` has met damage on a connection that may have used other files: the file that is to
/// blame, for a message, or nothing if it is the main database. `sql` is empty if it is not known.
/// `target` opens the main database again.
std::optional<std::string> find_other_damaged_file(const Inspector& inspector, std::string_view sql,
                                                   const OpenParameters& target);

}  // namespace copool::detail

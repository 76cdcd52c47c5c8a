#pragma once

// A restore that writes into the live file, so that a tool that follows the WAL replicates it.

#include "sqlite/lifecycle/copy.hpp"
#include "sqlite/storage/database.hpp"

namespace copool::detail {

/// Copies `source` to the new file `copy`, with another page size and the same rowids.
void copy_with_page_size(Session& source, const fs::path& copy, int page_size);

/// Replaces what `live` holds with the database in `staged`, in one transaction that is synced. No
/// call may be running. After an error nothing has changed, unless it has `outcome_unknown()`.
void overwrite(Database& live, const fs::path& staged, const OperationContext& operation);

}  // namespace copool::detail

#pragma once

#include "sqlite/connection/session.hpp"
#include "sqlite/files/files.hpp"
#include "sqlite/storage/pool_context.hpp"

namespace copool::detail {

/// What a long operation runs under.
struct OperationContext {
  /// Tells the caller how far a copy has got.
  void report(Progress progress) const {
    context.strictness.check_callback(asked.progress.run(progress), "the progress callback");
  }

  const PoolContext& context;
  StopFlag& stop;
  OperationOptions asked = {};
  const DbPoolOptions& options = context.options;
};

/// Copies every page of one state of `source` over `target`.
void copy_pages(Session& source, Session& target, const OperationContext& operation);

/// Copies one state of `source` to a new file that needs no sidecar. It is not yet synced.
void copy_to_file(Session& source, const fs::path& file, const OperationContext& operation);

/// Opens a file in a scratch folder. If a write to it fails it is thrown away whole, so its commits
/// are not synced.
std::unique_ptr<Session> open_staged(const fs::path& file, const OperationContext& operation);

/// Opens a database to copy from. Refuses a file that is missing, empty, cut short or foreign.
std::unique_ptr<Session> open_source(const fs::path& file, const OperationContext& operation);

/// Makes SQLite merge and remove what is beside `file`, so that it can be renamed over. Throws
/// `Busy`, and deletes nothing, if the database is open elsewhere.
void clear_sidecars(const fs::path& file, const OperationContext& operation);

/// Copies one state of `source`, which has `live` open, to `target`, atomically and durably.
void back_up(Session& source, const fs::path& live, const fs::path& target,
             const OperationContext& operation);

/// Whether `path` is the database `live` or one of its sidecars, under any name.
bool is_part_of(const fs::path& live, const fs::path& path);

}  // namespace copool::detail

#pragma once

#include "sqlite/storage.hpp"

namespace copool::detail {

/// A change of which database a pool has. Changes run one at a time, on a blocking thread, and are
/// destroyed there if they have begun.
class Change {
 public:
  virtual ~Change() = default;

  /// Runs while earlier calls still do, so it may only look at `storage`.
  virtual void prepare(const Storage& /*storage*/, const Errand& /*errand*/) {}
  /// Runs when they have ended, and before any later call starts.
  virtual void apply(Storage& storage, bool corrupt, const Errand& errand) = 0;

  /// What it does to a pool that is closed, or open.
  enum class Effect : std::uint8_t { Opens, Keeps, Closes };
  virtual Effect effect() const = 0;
};

/// Where a swap's new database comes from.
struct SwapSource {
  /// Gives the file to copy. Null for an empty database.
  std::function<fs::path()> locate = nullptr;
  /// Edits the copy, before it is migrated.
  std::function<void(Connection&)> edit = nullptr;
};

std::unique_ptr<Change> make_open(fs::path path);
std::unique_ptr<Change> make_reopen(fs::path path);
std::unique_ptr<Change> make_swap(SwapSource source);
std::unique_ptr<Change> make_close();

}  // namespace copool::detail

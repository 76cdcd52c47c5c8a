#pragma once

#include "support/faults.hpp"
#include "torture/torture.hpp"

namespace copool::test {

/// All that SQLite did to the files of one folder, in order with what callers were told.
class Tape {
 public:
  struct Event {
    enum class Kind : std::uint8_t { Open, Write, Truncate, Delete, Sync, FailedSync, Ack };

    Kind kind;
    std::string name = {};
    /// An offset, a size, or the id of the write that was acknowledged.
    std::size_t number = 0;
    std::string data = {};
    /// A sync covers only the events before this one, at which it began.
    std::size_t covers = 0;
    bool syncs_folder = false;
  };

  /// A `VfsHook`. These two are thread-safe.
  int record(const Io& io, const VfsHook::Perform& perform);
  void acknowledge(int id);

  const std::vector<Event>& events() const { return events_; }

 private:
  std::mutex mutex_;
  std::vector<Event> events_;
};

/// Plays a tape onto a disk that keeps only what was synced.
///
/// The rest may be lost, reordered or torn at any sector, and a file may grow by rubbish. Unsynced
/// changes to the folder are lost from some point on. As on Linux, what a failed sync covered is
/// never written.
class Disk {
 public:
  void play(const Tape::Event& event);

  /// Leaves in `folder` what a power cut now might: each unsynced sector survives with a chance of
  /// `percent`.
  void cut(const fs::path& folder, int percent, Dice& dice) const;

 private:
  struct File {
    std::string durable;
    /// By their place on the tape.
    std::map<std::size_t, const Tape::Event*> unsynced;
  };
  using Names = std::map<std::string, std::shared_ptr<File>>;

  void sync_folder(std::size_t before);

  std::size_t played_ = 0;
  Names names_;
  /// The states that the folder may be found in. The first is the one last synced.
  std::vector<std::pair<std::size_t, Names>> folders_{1};
};

}  // namespace copool::test

#include "torture/disk.hpp"

namespace copool::test {
namespace {

using Kind = Tape::Event::Kind;
constexpr std::size_t sector = 512;

/// Applies the sectors of a write, or a truncation, for which `survives` gives true.
void land(std::string& content, const Tape::Event& event, const std::function<bool()>& survives) {
  if (event.kind == Kind::Truncate) {
    if (survives()) content.resize(event.number);
    return;
  }
  const std::size_t end = event.number + event.data.size();
  if (content.size() < end && survives()) content.resize(end, '?');
  for (std::size_t at = event.number, next = 0; at < end; at = next) {
    next = std::min(end, (at / sector + 1) * sector);
    if (!survives()) continue;
    if (content.size() < next) content.resize(next, '?');
    content.replace(at, next - at, event.data, at - event.number, next - at);
  }
}

}  // namespace

int Tape::record(const Io& io, const VfsHook::Perform& perform) {
  if (io.op == Io::Op::Read || io.op == Io::Op::Lock || io.path.empty()) return perform();

  std::unique_lock lock(mutex_);
  Event event{Kind::Open,
              fs::path(io.path).filename(),
              static_cast<std::size_t>(io.offset),
              std::string(io.data),
              events_.size(),
              io.syncs_folder};
  if (io.op == Io::Op::Sync) lock.unlock();  // writes go on meanwhile
  const int code = perform();
  if (io.op == Io::Op::Sync) lock.lock();

  switch (io.op) {
    case Io::Op::Write: event.kind = Kind::Write; break;
    case Io::Op::Truncate: event.kind = Kind::Truncate; break;
    case Io::Op::Delete: event.kind = Kind::Delete; break;
    case Io::Op::Sync: event.kind = code == SQLITE_OK ? Kind::Sync : Kind::FailedSync; break;
    default: break;
  }
  if (code == SQLITE_OK || io.op == Io::Op::Sync) events_.push_back(std::move(event));
  return code;
}

void Tape::acknowledge(int id) {
  const std::scoped_lock lock(mutex_);
  events_.push_back({Kind::Ack, {}, static_cast<std::size_t>(id)});
}

void Disk::play(const Tape::Event& event) {
  const std::size_t now = played_++;
  switch (event.kind) {
    case Kind::Open:
      if (names_.emplace(event.name, std::make_shared<File>()).second) {
        folders_.emplace_back(now, names_);
      }
      break;
    case Kind::Delete:
      names_.erase(event.name);
      folders_.emplace_back(now, names_);
      if (event.syncs_folder) sync_folder(played_);
      break;
    case Kind::Write:
    case Kind::Truncate: names_.at(event.name)->unsynced[now] = &event; break;
    case Kind::Sync:
    case Kind::FailedSync: {
      File& file = *names_.at(event.name);
      while (!file.unsynced.empty() && file.unsynced.begin()->first < event.covers) {
        const Tape::Event& covered = *file.unsynced.extract(file.unsynced.begin()).mapped();
        land(file.durable, covered, [&] { return event.kind == Kind::Sync; });
      }
      if (event.kind == Kind::Sync && event.syncs_folder) sync_folder(event.covers);
      break;
    }
    case Kind::Ack: break;
  }
}

void Disk::sync_folder(std::size_t before) {
  while (folders_.size() > 1 && folders_[1].first < before) folders_.erase(folders_.begin());
}

void Disk::cut(const fs::path& folder, int percent, Dice& dice) const {
  fs::remove_all(folder);
  fs::create_directory(folder);
  const int state = percent == 0 ? 0 : dice.roll(static_cast<int>(folders_.size()));
  for (const auto& [name, file] : folders_[static_cast<std::size_t>(state)].second) {
    std::string content = file->durable;
    for (const auto& [place, event] : file->unsynced) {
      land(content, *event, [&] { return dice.roll(100) < percent; });
    }
    write_file(folder / name, content);
  }
}

}  // namespace copool::test

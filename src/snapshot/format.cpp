#include "snapshot/format.hpp"

#include "sqlite/storage/connect.hpp"

#include <spdlog/fmt/chrono.h>

#include <algorithm>
#include <ctime>
#include <random>

namespace copool::detail::format {
namespace {

using std::chrono::microseconds;
using std::chrono::system_clock;

constexpr std::string_view prefix = "snapshot-";

bool is_id(std::string_view id) {
  constexpr std::string_view shape = "ddddddddTddddddZ-xxxxxxxx";
  return std::ranges::equal(id, shape, [](char c, char kind) {
    const bool digit = c >= '0' && c <= '9';
    return kind == 'd' ? digit : kind == 'x' ? digit || (c >= 'a' && c <= 'f') : c == kind;
  });
}

bool is_ours(const fs::path& file, std::string_view extension) {
  const std::string stem = file.stem();
  return file.extension() == extension && stem.starts_with(prefix) &&
         is_id(std::string_view(stem).substr(prefix.size()));
}

std::int64_t to_micros(system_clock::time_point time) {
  return std::chrono::floor<microseconds>(time.time_since_epoch()).count();
}

system_clock::time_point from_micros(std::int64_t micros) {
  constexpr auto limit = std::chrono::floor<microseconds>(system_clock::duration::max()).count();
  return system_clock::time_point(microseconds(std::clamp(micros, -limit, limit)));
}

// A label is stored as bytes, so that it comes back the same from a UTF-16 database.
Bytes to_bytes(const std::string& label) { return std::as_bytes(std::span(label)); }
std::string to_text(const Blob& label) {
  return {reinterpret_cast<const char*>(label.data()), label.size()};
}

void refuse_newer(std::int64_t found, const fs::path& file) {
  if (found > version) {
    raise(DbError::Other, "{} has format {}, which is newer than this copool's, {}", file.native(),
          found, version);
  }
}

std::string_view time_in(std::string_view id) { return id.substr(0, id.find('-')); }

std::string id_at(std::time_t time) {
  return fmt::format("{:%Y%m%dT%H%M%SZ}-{:08x}", fmt::gmtime(time), std::random_device()());
}

std::string id_a_second_after(const std::string& id) {
  std::tm time{};
  ::strptime(id.c_str(), "%Y%m%dT%H%M%SZ", &time);
  return id_at(::timegm(&time) + 1);
}

}  // namespace

bool is_older(const SnapshotInfo& a, const SnapshotInfo& b) {
  return std::forward_as_tuple(time_in(a.id), a.created_at, a.id) <
         std::forward_as_tuple(time_in(b.id), b.created_at, b.id);
}

SnapshotInfo new_snapshot(const fs::path& folder, std::string label, const DbPoolOptions& options) {
  const system_clock::time_point now = from_micros(to_micros(system_clock::now()));
  SnapshotInfo info{id_at(system_clock::to_time_t(now)), std::move(label), now, 0, {}};

  // If the clock has gone back, the time in the id goes on from the newest snapshot's.
  std::vector<fs::path> newest_first = files::list(folder);
  std::ranges::reverse(newest_first);
  for (const fs::path& file : newest_first) {
    if (!is_snapshot(file)) continue;
    if (time_in(file.stem().native().substr(prefix.size())) < time_in(info.id)) break;
    const Result<SnapshotInfo> other = attempt([&] { return read_meta(file, options); });
    if (!other || is_older(*other, info)) continue;
    if (std::string later = id_a_second_after(other->id); is_id(later)) info.id = std::move(later);
  }
  info.path = snapshot_path(folder, info.id);
  return info;
}

fs::path snapshot_path(const fs::path& folder, std::string_view id) {
  if (!is_id(id)) {
    raise(DbError::Other, "there is no snapshot with that id in {}: pass an id that list() returns",
          folder.native());
  }
  return folder / fmt::format("{}{}.sqlite", prefix, id);
}

fs::path removed_path(const fs::path& snapshot) {
  return fs::path(snapshot).replace_extension(".removed");
}

bool is_snapshot(const fs::path& file) { return is_ours(file, ".sqlite"); }
bool is_removed(const fs::path& file) { return is_ours(file, ".removed"); }

void write_meta(Connection& db, const SnapshotInfo& info) {
  drop_meta(db);  // the live database may itself have begun as a snapshot
  db.execute(
      "CREATE TABLE _checkpoint_meta(format_version INTEGER NOT NULL, id TEXT NOT NULL, "
      "label BLOB NOT NULL, created_at_us INTEGER NOT NULL)");
  db.execute("INSERT INTO _checkpoint_meta VALUES (?, ?, ?, ?)", version, info.id,
             to_bytes(info.label), to_micros(info.created_at));
}

void drop_meta(Connection& db) { db.execute("DROP TABLE IF EXISTS main._checkpoint_meta"); }

SnapshotInfo read_meta(const fs::path& file, const DbPoolOptions& options) {
  Result<SnapshotInfo> info = attempt([&] {
    Session session(parameters_for(options, file, SQLITE_OPEN_READONLY));
    Connection& db = session.sql();
    refuse_newer(db.query_one<std::int64_t>("SELECT format_version FROM _checkpoint_meta"), file);
    const auto [id, label, created] = db.query_one<std::tuple<std::string, Blob, std::int64_t>>(
        "SELECT id, CAST(label AS BLOB), created_at_us FROM _checkpoint_meta");
    if (snapshot_path(file.parent_path(), id) != file) {
      raise(DbError::Other, "it describes itself as the snapshot {}", id);
    }
    return SnapshotInfo{id, to_text(label), from_micros(created), files::size(file), file};
  });
  if (!info) throw SqlError(info.error().with_context("cannot read " + file.filename().native()));
  return std::move(*info);
}

Index::Index(const fs::path& folder, const DbPoolOptions& options)
    : folder_(folder),
      session_(parameters_for(options, path(folder), SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE)) {
  session_.run_script("PRAGMA synchronous = EXTRA; BEGIN");
  const auto found = session_.sql().query_one<std::int64_t>("PRAGMA user_version");
  refuse_newer(found, path(folder));
  if (session_.sql().query_optional<int>("SELECT 1 FROM sqlite_schema WHERE tbl_name <> "
                                         "'snapshots' AND name NOT GLOB 'sqlite_*'")) {
    raise(DbError::Other, "{} is not a snapshot index: use a folder without such a file",
          path(folder).native());
  }
  fresh_ = found != version;
  if (fresh_) {
    session_.run_script(
        fmt::format("DROP TABLE IF EXISTS snapshots;"
                    "CREATE TABLE snapshots(id TEXT PRIMARY KEY, label BLOB NOT NULL, "
                    "created_at_us INTEGER NOT NULL, size_bytes INTEGER NOT NULL) WITHOUT ROWID;"
                    "PRAGMA user_version = {}",
                    version));
  }
}

void Index::check() {
  if (session_.sql().query_one<std::string>("PRAGMA integrity_check(1)") != "ok") {
    raise(DbError::Corrupt, "{} is damaged", path(folder_).native());
  }
}

std::map<std::string, SnapshotInfo> Index::rows() {
  std::map<std::string, SnapshotInfo> rows;
  for (const auto& [id, label, created, size] :
       session_.sql().query<std::tuple<std::string, Blob, std::int64_t, std::uint64_t>>(
           "SELECT id, CAST(label AS BLOB), created_at_us, size_bytes FROM snapshots")) {
    // A row with a false id is kept without a path, so that reconcile drops it.
    rows[id] = {id, to_text(label), from_micros(created), size,
                is_id(id) ? snapshot_path(folder_, id) : fs::path()};
  }
  return rows;
}

void Index::put(const SnapshotInfo& info) {
  session_.sql().execute("INSERT OR REPLACE INTO snapshots VALUES (?, ?, ?, ?)", info.id,
                         to_bytes(info.label), to_micros(info.created_at), info.size_bytes);
}

void Index::erase(const std::string& id) {
  session_.sql().execute("DELETE FROM snapshots WHERE id = ?", id);
}

}  // namespace copool::detail::format

#pragma once

// The files that a run works on.

#include "harness/options.hpp"
#include "sqlite.hpp"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <optional>
#include <system_error>

namespace bench {

/// Makes the database and a scratch folder beside it, and removes both at the end.
///
/// Its own connection stays open and idle, so that the WAL outlives each child. A WAL that is still
/// growing syncs more slowly, which in a short run would count against the slower contenders.
class Site {
 public:
  explicit Site(const fs::path& database) : file_(database.native()), files_(file_) {
    db_.emplace(file_, "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL");
    db_->run(fmt::format(schema_sql, item_count));
    reset();
  }

  const std::string& file() const { return file_; }
  const std::string& scratch() const { return files_.scratch; }

  /// Throws unless the file holds exactly the writes that a run acknowledged.
  void check_writes(const Figures& run) {
    const auto rows = static_cast<double>(db_->integer("SELECT count(*) FROM events"));
    const auto sum = static_cast<double>(db_->integer("SELECT sum(item) FROM events"));
    if (rows != run.at("writes") || sum != run.at("key_sum")) {
      fail("{} writes with a key sum of {} were acknowledged, but the file has {} with {}",
           run.at("writes"), run.at("key_sum"), rows, sum);
    }
  }

  /// Gives the next run the same start as every other: no events, and a grown but empty WAL.
  void reset() {
    constexpr std::uintmax_t grown = 4'500'000;  // past the automatic checkpoint at 1,000 pages
    if (fs::file_size(file_ + "-wal") < grown) {
      db_->run(fmt::format("INSERT INTO events VALUES (NULL, 0, zeroblob({}))", grown));
    }
    if (db_->integer("SELECT EXISTS (SELECT 1 FROM events)") != 0) {
      db_->run("DELETE FROM events; VACUUM; PRAGMA wal_checkpoint(RESTART)");
    }
  }

  /// The median time to overwrite one page and sync it, as a commit does.
  double sync_ms() const {
    const std::string page(4096, 'x');
    const int file = open((scratch() + "/sync").c_str(), O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    std::vector<double> times;
    while (times.size() < 201) {
      const Clock::time_point start = Clock::now();
      if (pwrite(file, page.data(), page.size(), 0) < 0 || fdatasync(file) != 0) {
        throw std::system_error(errno, std::system_category(), "cannot sync in " + scratch());
      }
      times.push_back(seconds_since(start) * 1000);
    }
    close(file);
    std::ranges::sort(times);
    return times[times.size() / 2];
  }

 private:
  struct Files {
    explicit Files(const std::string& file)
        : scratch(file + "-scratch"), all{file, file + "-wal", file + "-shm", scratch} {
      for (const std::string& path : all) {
        if (fs::exists(fs::symlink_status(path))) {
          fail("{} exists; the benchmark makes its own database and overwrites nothing", path);
        }
      }
      fs::create_directory(scratch);
    }
    Files(const Files&) = delete;
    Files& operator=(const Files&) = delete;
    ~Files() {
      std::error_code ignored;
      for (const std::string& path : all) fs::remove_all(path, ignored);
    }

    std::string scratch;
    std::array<std::string, 4> all;
  };

  std::string file_;
  Files files_;
  std::optional<Sqlite> db_;
};

}  // namespace bench

// Neither time nor a flood of callers makes a pool grow.

#include "torture/torture.hpp"

#include <malloc.h>

// Defined by the sanitizers, whose allocators mallinfo does not see.
// NOLINTNEXTLINE(bugprone-reserved-identifier)
extern "C" [[gnu::weak]] std::size_t __sanitizer_get_current_allocated_bytes();

namespace copool::test {
namespace {

constexpr std::size_t kib = 1024;

std::size_t heap_bytes() {
  if (__sanitizer_get_current_allocated_bytes != nullptr) {
    return __sanitizer_get_current_allocated_bytes();
  }
  const struct mallinfo2 heap = ::mallinfo2();
  return heap.uordblks + heap.hblkhd;
}

/// The most that the process was seen to hold.
struct Peak {
  void sample(const fs::path& wal_file) {
    heap = std::max(heap, heap_bytes());
    descriptors = std::max(descriptors, names_in("/proc/self/fd").size());
    threads = std::max(threads, names_in("/proc/self/task").size());
    wal = std::max<std::size_t>(wal, fs::file_size(wal_file));
  }
  std::string text() const {
    return fmt::format("heap {} KiB, {} descriptors, {} threads, WAL {} KiB", heap / kib,
                       descriptors, threads, wal / kib);
  }

  std::size_t heap = 0;
  std::size_t descriptors = 0;
  std::size_t threads = 0;
  std::size_t wal = 0;
};

struct Traffic {
  bool stopping = false;
  std::int64_t calls = 0;
  std::int64_t added = 0;
};

asio::awaitable<void> keep_calling(DbPool pool, Traffic& traffic, Dice dice) {
  constexpr std::string_view update =
      "UPDATE hot SET n = n + 1, pad = randomblob(200) WHERE key = ?";
  while (!traffic.stopping) {
    const int roll = dice.roll(100);
    const int key = dice.roll(200);
    const int variant = dice.roll(1'000'000);
    const std::function<void(Connection&)> closure = [&](Connection& db) {
      if (roll == 99) db.execute(fmt::format("SELECT {}", variant));  // churns the statement cache
      if (roll >= 30) return void(db.query_one<Blob>("SELECT pad FROM hot WHERE key = ?", key));
      db.execute(update, key);
      if (roll == 0) throw std::runtime_error(std::string(Workload::on_purpose));
    };
    Result<void> result;
    if (roll >= 65 && roll < 99) {
      const std::string text =
          fmt::format("SELECT pad FROM hot WHERE key = ? -- {}", roll == 98 ? variant : 0);
      result = status_of(co_await pool.try_read(query_one<Blob>(text, key)));
    } else if (roll >= 20 && roll < 30) {
      result = status_of(co_await pool.try_write(execute(update, key)));
    } else {
      auto call = roll >= 30   ? pool.try_read(closure)
                  : roll >= 10 ? pool.try_write_batched(closure)
                               : pool.try_write(closure);
      result = co_await std::move(call);
    }
    if (roll != 0) value(result);
    ++traffic.calls;
    if (result && roll < 30) ++traffic.added;
  }
}

using Soak = TortureTest;
FOR_SETUPS(Soak, "SharedSync");

TEST_P(Soak, MemoryDescriptorsThreadsAndTheWalStayFlat) {
  const auto quarter = 1ms * scaled(500, 150'000);
  DbPool pool(io.get_executor(), {.optimize_interval = quarter / 3, .logger = options.logger});
  value(await(pool.open(file)));
  value(await(pool.try_write([](Connection& db) {
    db.execute_script(R"(
      CREATE TABLE hot(key INTEGER PRIMARY KEY, n, pad);
      WITH RECURSIVE k(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM k WHERE i < 199)
      INSERT INTO hot SELECT i, 0, randomblob(200) FROM k)");
    // Fills the table of statement statistics, which would otherwise grow all through a short run.
    for (int i = 0; i < 1000; ++i) db.execute(fmt::format("SELECT -{}", i));
  })));
  Peak idle;
  idle.sample(dir / "app.db-wal");

  Traffic traffic;
  std::vector<Task<void>> callers;
  callers.reserve(64);
  for (int i = 0; i < 64; ++i) callers.emplace_back(io, keep_calling(pool, traffic, dice.split()));
  std::array<Peak, 4> peaks;
  for (Peak& peak : peaks) {
    for (int sample = 0; sample < 50; ++sample) {
      io.run_for(quarter / 50);
      peak.sample(dir / "app.db-wal");
    }
    report(peak.text());
  }
  traffic.stopping = true;
  for (Task<void>& caller : callers) caller.get();

  const auto total = [](Connection& db) {
    return db.query_one<std::int64_t>("SELECT sum(n) FROM hot");
  };
  EXPECT_EQ(value(await(pool.try_read(total))), traffic.added);
  EXPECT_GT(traffic.added, 0);
  // Readers open and fill their caches as they are needed, which may be late in a short run.
  EXPECT_LT(peaks.back().heap, peaks.front().heap + 1024 * kib);
  for (const Peak& peak : peaks) {
    EXPECT_LE(peak.descriptors, idle.descriptors + 2 * options.readers);
    // The readers, the WAL syncer and the snapshot releaser.
    EXPECT_LE(peak.threads, idle.threads + options.readers + 2);
    EXPECT_LT(peak.wal, 2 * (64 * kib * kib));
  }
  report(fmt::format("{} calls, {} of them writes and {} in place", traffic.calls, traffic.added,
                     pool.metrics().inline_reads));
}

using Overload = DbTest;

TEST_F(Overload, TenTimesTheQueueLimitIsRefusedAtOnceInBoundedMemory) {
  const auto limit = static_cast<std::size_t>(scaled(2000, 100'000));
  options.readers = 1;
  options.max_waiters = limit;
  open();
  Hold hold;
  auto holder = hold_reader(hold);

  std::size_t served = 0;
  std::size_t refused = 0;
  const auto flood = [&] {
    for (std::size_t i = 0; i < limit; ++i) {
      pool.async_read([](Connection&) {},
                      [&](const Result<void>& result) {
                        if (result) ++served;
                        if (fails(result, DbError::Overloaded)) ++refused;
                      });
    }
    poll();
  };
  const std::size_t empty = heap_bytes();
  flood();
  const std::size_t full = heap_bytes();
  for (std::size_t wave = 1; wave < 10; ++wave) {
    flood();
    EXPECT_EQ(refused, wave * limit);  // with the clock still, and the reader still held
    EXPECT_LT(heap_bytes(), full + 64 * kib);
  }
  EXPECT_LT(full - empty, limit * kib);

  hold.release.open();
  run_until([&] { return served == limit; });
  report(fmt::format("{} refused; {} waited, at {} bytes each", refused, served,
                     (full - empty) / limit));
}

}  // namespace
}  // namespace copool::test

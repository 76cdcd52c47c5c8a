// The figures of copool that have no peer. The harness runs one probe a process:
//   copool_probe NAME DATABASE SCRATCH SECONDS SNAPSHOT_MB

#include "child.hpp"
#include "contenders/load.hpp"
#include "harness/catalog.hpp"
#include "probes/heap.hpp"
#include "probes/migrations.hpp"
#include "sqlite.hpp"

#include <copool/snapshot/snapshot_store.hpp>

#include <sys/resource.h>

#include <deque>

namespace bench {
namespace {

namespace fs = std::filesystem;
using copool::Connection;
using copool::DbPool;
using Task = asio::awaitable<void>;
using namespace std::chrono_literals;

/// An open pool on a loop of one thread.
struct Rig {
  explicit Rig(const std::string& file, copool::DbPoolOptions options = {})
      : pool(loop.executor(), std::move(options)) {
    value_of(loop.start(pool.open(file)).get());
  }
  ~Rig() { loop.start(pool.close()).wait(); }

  Loop loop{1};
  DbPool pool;
};

std::vector<std::future<void>> start_many(Loop& loop, std::size_t count, auto make_task) {
  std::vector<std::future<void>> tasks;
  tasks.reserve(count);
  for (std::size_t i = 0; i < count; ++i) tasks.push_back(loop.start(make_task(i)));
  return tasks;
}

void finish(std::vector<std::future<void>> tasks) {
  for (const auto& task : tasks) task.wait();
  for (auto& task : tasks) task.get();
}

void expect(std::int64_t got, std::int64_t wanted, std::string_view what) {
  if (got != wanted) fail("{} was {}, not {}", what, got, wanted);
}

// Each gives 1 when all is well. Neither allocates, so all that is counted is the pool's.
constexpr auto read_one = [](Connection& db) {
  return db.query_one<std::int64_t>("SELECT value = 10 FROM items WHERE id = ?", 1);
};
constexpr auto write_one = [](Connection& db) { return db.execute(write_sql, 1); };

enum class Verb : std::uint8_t { Read, Write, Batched };

asio::awaitable<copool::Result<std::int64_t>> call(DbPool& pool, Verb verb) {
  if (verb == Verb::Read) return pool.try_read(read_one);
  return verb == Verb::Write ? pool.try_write(write_one) : pool.try_write_batched(write_one);
}

Task call_once(DbPool& pool, Verb verb) {
  expect(value_of(co_await call(pool, verb)), 1, "a call's answer");
}

/// Counts over the second half of the calls, and keeps the worse of 1 and 64 callers.
Figures allocations(const std::string& file) {
  heap::start_counting();
  Rig rig(file);
  Figures figures;
  for (const auto& [verb, name] :
       {std::pair{Verb::Read, "read"}, {Verb::Write, "write"}, {Verb::Batched, "batched"}}) {
    for (const auto& [callers, calls] : {std::pair{1U, 200}, {64U, 3200}}) {
      int done = 0;
      std::int64_t by_all = 0;
      std::int64_t by_sqlite = 0;
      const auto caller = [&](std::size_t) -> Task {
        while (done < 2 * calls) {
          expect(value_of(co_await call(rig.pool, verb)), 1, "a call's answer");
          if (++done % calls != 0) continue;
          by_all = heap::by_all - by_all;
          by_sqlite = heap::by_sqlite - by_sqlite;
        }
      };
      finish(start_many(rig.loop, callers, std::ref(caller)));
      double& pools = figures[name];
      double& sqlites = figures[fmt::format("{}_sqlite", name)];
      pools = std::max(pools, static_cast<double>(by_all - by_sqlite) / calls);
      sqlites = std::max(sqlites, static_cast<double>(by_sqlite) / calls);
    }
  }
  return figures;
}

/// The CPU time and the sleeps of every thread but this one.
std::pair<double, long> use_by_other_threads() {
  rusage all{};
  rusage own{};
  getrusage(RUSAGE_SELF, &all);
  getrusage(RUSAGE_THREAD, &own);
  timespec own_time{};
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &own_time);
  return {cpu_seconds() - static_cast<double>(own_time.tv_sec) -
              static_cast<double>(own_time.tv_nsec) / 1e9,
          all.ru_nvcsw - own.ru_nvcsw};
}

Figures idle(const std::string& file, double seconds) {
  Rig rig(file);
  finish(start_many(rig.loop, 300,
                    [&](std::size_t i) { return call_once(rig.pool, static_cast<Verb>(i % 3)); }));
  std::this_thread::sleep_for(100ms);
  const auto [cpu_before, sleeps_before] = use_by_other_threads();
  std::this_thread::sleep_for(from_seconds(seconds));
  const auto [cpu, sleeps] = use_by_other_threads();
  return {{"seconds", seconds},
          {"cpu_percent", std::max(cpu - cpu_before, 0.0) / seconds * 100},
          {"wake_ups", static_cast<double>(sleeps - sleeps_before)}};
}

struct QueueCost {
  double bytes = 0;
  double seconds = 0;
};

/// Holds the only reader, queues `count` reads behind it, and lets them run. Gives the cost of one.
QueueCost queue_reads(Rig& rig, int count, bool coroutines) {
  std::latch held(1);
  std::latch release(1);
  const auto hold = [&](Connection&) {
    held.count_down();
    release.wait();
  };
  auto holder = rig.loop.start(rig.pool.try_read(hold));
  held.wait();

  std::latch done(count);
  std::atomic<int> wrong = 0;
  const auto ended = [&](bool right) {
    if (!right) ++wrong;
    done.count_down();
  };
  const double bytes_before = heap::bytes_in_use();
  Clock::time_point start = Clock::now();
  asio::post(rig.loop.executor(), [&] {
    for (int i = 0; i < count; ++i) {
      if (coroutines) {
        asio::co_spawn(rig.loop.executor(), call_once(rig.pool, Verb::Read),
                       [&](const std::exception_ptr& error) { ended(!error); });
      } else {
        rig.pool.async_read(read_one, [&](copool::Result<std::int64_t> one) { ended(one == 1); });
      }
    }
  });
  while (std::cmp_less(rig.pool.metrics().readers.waiters, count) && wrong == 0) {
    std::this_thread::yield();
  }
  double seconds = seconds_since(start);
  const double bytes = heap::bytes_in_use() - bytes_before;

  start = Clock::now();
  release.count_down();
  done.wait();
  seconds += seconds_since(start);
  value_of(holder.get());
  expect(wrong, 0, "the number of reads that failed");
  return {bytes / count, seconds / count};
}

Figures waiters(const std::string& file) {
  const copool::DbPoolOptions options{.readers = 1, .slow_call = copool::no_timeout};
  Figures figures;
  {
    Rig rig(file, options);
    figures["bytes_with_coroutine"] = queue_reads(rig, 100'000, true).bytes;
  }
  Rig rig(file, options);
  const QueueCost many = queue_reads(rig, 100'000, false);
  double few = 0;
  for (int round = 0; round < 100; ++round) few += queue_reads(rig, 1000, false).seconds / 100;
  figures.insert({{"bytes", many.bytes},
                  {"us_per_call", many.seconds * 1e6},
                  {"us_per_call_at_1000", few * 1e6},
                  {"ratio", many.seconds / few}});
  return figures;
}

double open_descriptors() {
  return static_cast<double>(std::ranges::distance(fs::directory_iterator("/proc/self/fd")));
}

Figures databases() {
  constexpr std::size_t count = 1000;
  rlimit limit{};
  getrlimit(RLIMIT_NOFILE, &limit);
  limit.rlim_cur = limit.rlim_max;
  setrlimit(RLIMIT_NOFILE, &limit);
  fs::remove_all("many");
  fs::create_directory("many");

  asio::thread_pool shared(4);
  Loop loop(1);
  const asio::steady_timer opens_the_reactor(loop.executor());
  const double threads_before = process_status("Threads");
  const double descriptors_before = open_descriptors();
  Figures figures;
  const auto note = [&](const std::string& name) {
    figures[name] = (open_descriptors() - descriptors_before) / count;
    figures["extra_threads"] =
        std::max(figures["extra_threads"], process_status("Threads") - threads_before);
  };

  const copool::DbPoolOptions options{.blocking_executor = shared.get_executor()};
  std::deque<DbPool> pools;
  const auto open = [&](std::size_t i) -> Task {
    value_of(co_await pools[i].open(fmt::format("many/{}.db", i)));
    value_of(co_await pools[i].try_write([i](Connection& db) {
      db.execute("CREATE TABLE own(number INTEGER)");
      db.execute("INSERT INTO own VALUES (?)", static_cast<std::int64_t>(i));
    }));
  };
  const auto read = [&](std::size_t n) -> Task {
    const std::size_t i = n / options.readers;
    const auto query = [](Connection& db) {
      std::this_thread::sleep_for(200us);  // so that a pool's reads overlap
      return db.query_one<std::int64_t>("SELECT number FROM own");
    };
    expect(value_of(co_await pools[i].try_read(query)), static_cast<std::int64_t>(i),
           "a database's number");
  };
  const auto close = [&](std::size_t i) -> Task { value_of(co_await pools[i].close()); };

  while (pools.size() < count) pools.emplace_back(loop.executor(), options);
  finish(start_many(loop, count, std::ref(open)));
  note("descriptors_after_write");
  finish(start_many(loop, count * options.readers, std::ref(read)));
  note("descriptors_after_reads");
  for (const DbPool& pool : pools) {
    figures["readers"] += static_cast<double>(pool.metrics().readers.total) / count;
  }
  figures["peak_mb"] = process_status("VmHWM") / 1024;
  finish(start_many(loop, count, std::ref(close)));
  fs::remove_all("many");
  return figures;
}

/// So that what one step left to write or discard is not charged to the next.
void settle_disk() {
  const int folder = open(".", O_RDONLY | O_CLOEXEC);
  syncfs(folder);
  close(folder);
}

/// Makes big.db, unless an earlier repeat has. Four rows fill a page.
void make_big_database(std::int64_t rows) {
  if (fs::exists("big.db")) return;
  Sqlite db("big.db", "PRAGMA journal_mode = OFF");
  db.run(fmt::format(schema_sql, item_count));
  db.run(
      fmt::format("CREATE TABLE bulk(id INTEGER PRIMARY KEY, data BLOB);"
                  "WITH RECURSIVE n(id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM n LIMIT {})"
                  "  INSERT INTO bulk SELECT id, randomblob(1000) FROM n;"
                  "PRAGMA journal_mode = WAL",
                  rows));
}

double time_shell_backup() {
  settle_disk();
  const Clock::time_point start = Clock::now();
  run_child({"sqlite3", "-batch", "-bail", "-init", "/dev/null", "big.db", ".backup copy.db"}, 1e6);
  const double seconds = seconds_since(start);
  if (fs::file_size("copy.db") != fs::file_size("big.db")) fail("the shell's copy is not whole");
  fs::remove("copy.db");
  settle_disk();
  return seconds;
}

Figures snapshot(std::int64_t megabytes) {
  const std::int64_t rows = megabytes * 1024;
  make_big_database(rows);
  const std::int64_t events_before = Sqlite("big.db", "").integer("SELECT count(*) FROM events");
  const double shell_seconds = time_shell_backup();

  Rig rig("big.db");
  copool::SnapshotStore store(rig.pool, "snapshots");
  value_of(rig.loop.start(store.open()).get());

  // Eight writers, each due every 8 ms: 1,000 durable writes a second.
  std::atomic<bool> over = false;
  std::atomic<std::int64_t> written = 0;
  double failed = 0;
  double slowest = 0;
  const auto writer = [&](std::size_t i) -> Task {
    asio::steady_timer due(rig.loop.executor(), std::chrono::milliseconds(i));
    for (; !over; due.expires_at(due.expiry() + 8ms)) {
      co_await due.async_wait(asio::use_awaitable);
      if (co_await call(rig.pool, Verb::Write) == 1) {
        ++written;
      } else {
        ++failed;
      }
      slowest = std::max(slowest, seconds_since(due.expiry()));
    }
  };
  auto writers = start_many(rig.loop, 8, std::ref(writer));
  std::this_thread::sleep_for(100ms);

  const double kib_before = process_status("VmRSS");
  const std::int64_t written_before = written;
  const Clock::time_point start = Clock::now();
  auto made = rig.loop.start(store.create("benchmark")).get();
  const double seconds = seconds_since(start);
  const std::int64_t written_meanwhile = written - written_before;
  const double extra_kib = process_status("VmHWM") - kib_before;
  over = true;
  finish(std::move(writers));

  const copool::SnapshotInfo info = value_of(std::move(made));
  {
    Sqlite copy(info.path, "");
    expect(copy.integer("SELECT count(*) FROM bulk"), rows, "the snapshot's row count");
    if (copy.integer("SELECT count(*) FROM events") < events_before + written_before) {
      fail("the snapshot lacks writes that were acknowledged before it began");
    }
  }
  expect(Sqlite("big.db", "").integer("SELECT count(*) FROM events"), events_before + written,
         "the number of rows written");
  value_of(rig.loop.start(store.remove(info.id)).get());
  return {{"megabytes", static_cast<double>(info.size_bytes) / (1 << 20)},
          {"seconds", seconds},
          {"shell_seconds", shell_seconds},
          {"ratio", seconds / shell_seconds},
          {"extra_mb", extra_kib / 1024},
          {"writes", static_cast<double>(written_meanwhile)},
          {"failed_writes", failed},
          {"slowest_write_ms", slowest * 1000}};
}

Figures run_probe(const std::vector<std::string>& arguments) {
  if (arguments.size() != 5) fail("copool_bench runs this program");
  const std::string& name = arguments[0];
  const std::string& file = arguments[1];
  fs::current_path(arguments[2]);
  if (name == "allocations") return allocations(file);
  if (name == "idle") return idle(file, std::stod(arguments[3]));
  if (name == "waiters") return waiters(file);
  if (name == "databases") return databases();
  if (name == "migrations") return migrations();
  if (name == "snapshot") return snapshot(std::stoll(arguments[4]));
  fail("there is no probe called {}", name);
}

}  // namespace
}  // namespace bench

int main(int argc, char** argv) {
  return bench::child_main([&] { return bench::run_probe({argv + 1, argv + argc}); });
}

// Every operation at once, at random, with deadlines and cancellations landing anywhere.

#include "torture/torture.hpp"

#include <copool/snapshot/snapshot_store.hpp>

#include <boost/asio/bind_cancellation_slot.hpp>
#include <boost/asio/bind_executor.hpp>
#include <boost/asio/co_spawn.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/strand.hpp>
#include <boost/asio/thread_pool.hpp>
#include <list>
#include <thread>

namespace copool::test {
namespace {

/// What the callers share.
struct Arena {
  void count(const Result<void>& result) {
    const std::scoped_lock lock(mutex);
    ++outcomes[std::string(result ? "ok" : to_string(result.error().kind()))];
  }

  DbPool pool;
  SnapshotStore store;
  fs::path file;
  fs::path backup;
  std::atomic<int> next_id = 1;
  std::atomic<int> callers_left = 0;
  std::mutex mutex = {};
  std::map<std::string, int> outcomes = {};
};

/// Whether a sound pool can give this error to a caller of the arena.
bool is_expected(const DbError& error) {
  const std::string& text = error.message();
  switch (error.kind()) {
    case DbError::Closed:
    case DbError::Timeout:
    case DbError::Cancelled:
    case DbError::Overloaded: return true;
    case DbError::Busy: return text.contains("a write is in progress");
    case DbError::Corrupt: return text.contains("marked as corrupt");
    case DbError::Interact: return text.contains(Workload::on_purpose);
    // A snapshot may be pruned under a restore, and there is no backup at first.
    case DbError::Sql: return text.contains(Workload::on_purpose) || text.contains("No such file");
    default: return text.contains("no snapshot") || text.contains("No such file");
  }
}

/// Makes one random call after another, on a strand of its own.
class Caller {
 public:
  Caller(asio::io_context& io, Arena& arena, Dice dice, int calls)
      : strand_(asio::make_strand(io)), timer_(strand_), arena_(arena), dice_(dice), left_(calls) {
    ++arena_.callers_left;
    asio::post(strand_, [this] { next(); });
  }

 private:
  struct Call {
    asio::cancellation_signal signal;
    int completions = 0;
    /// Not atomic: ThreadSanitizer checks that the closure happens before the completion.
    bool in_closure = false;
  };

  /// `handler`, on its executor and with its cancellation slot, for a result that has a value.
  template <class T, class Handler>
  auto converting(const Handler& handler) {
    const auto convert = [inner = handler](const Result<T>& result) {
      if constexpr (std::same_as<T, bool>) {
        EXPECT_TRUE(result.value_or(true)) << "a read saw part of a write";
      }
      inner(status_of(result));
    };
    return asio::bind_cancellation_slot(handler.get_cancellation_slot(),
                                        asio::bind_executor(strand_, convert));
  }

  void next() {
    if (left_-- == 0) {
      --arena_.callers_left;
      return;
    }
    const auto call = std::make_shared<Call>();
    const int roll = dice_.roll(1000);
    const auto done = [this, call](const Result<void>& result) { finish(*call, result); };
    auto handler =
        asio::bind_cancellation_slot(call->signal.slot(), asio::bind_executor(strand_, done));
    initiating_ = true;
    if (roll < 150) {
      arena_.pool.async_read(newest_is_whole(), call_options(), converting<bool>(handler));
    } else if (roll < 400) {
      arena_.pool.async_read(closure(*call, /*writes=*/false), call_options(), handler);
    } else if (roll < 550) {
      const Ending ending = static_cast<Ending>(std::max(dice_.roll(20) - 17, 0));
      arena_.pool.async_write(record_statement(arena_.next_id++, ending), call_options(),
                              converting<std::int64_t>(handler));
    } else if (roll < 700) {
      arena_.pool.async_write(closure(*call, /*writes=*/true), call_options(), handler);
    } else {
      const auto resumed = [done](const std::exception_ptr& thrown, const Result<void>& result) {
        // Asio throws if a coroutine is cancelled between two awaits.
        done(thrown ? std::unexpected(DbError(DbError::Cancelled, "between awaits")) : result);
      };
      asio::co_spawn(strand_,
                     roll < 800   ? read_in_a_row()
                     : roll < 960 ? write_batched(*call)
                                  : maintain(),
                     asio::bind_cancellation_slot(call->signal.slot(), resumed));
    }
    initiating_ = false;

    if (dice_.roll(5) != 0) return;
    timer_.expires_after(moment());
    timer_.async_wait([call](boost::system::error_code) {
      if (call->completions == 0) call->signal.emit(asio::cancellation_type::terminal);
    });
  }

  void finish(Call& call, const Result<void>& result) {
    EXPECT_EQ(++call.completions, 1);
    EXPECT_TRUE(strand_.running_in_this_thread());
    EXPECT_FALSE(initiating_);
    EXPECT_FALSE(call.in_closure);
    EXPECT_TRUE(result || is_expected(result.error())) << result.error();
    arena_.count(result);
    if (result) return next();

    // A refusal takes no time, so without these two cases most calls would be refused.
    const DbError::Kind kind = result.error().kind();
    if (kind == DbError::Overloaded || kind == DbError::Busy) {
      timer_.expires_after(5ms);
      return timer_.async_wait([this](boost::system::error_code) { next(); });
    }
    if (kind != DbError::Closed && kind != DbError::Corrupt) return next();
    asio::co_spawn(strand_, arena_.pool.reopen(arena_.file),
                   [this](const std::exception_ptr&, const Result<void>& reopened) {
                     EXPECT_TRUE(reopened || is_expected(reopened.error())) << reopened.error();
                     next();
                   });
  }

  Duration moment() { return 1us * dice_.roll(1 << dice_.roll(14)); }

  CallOptions call_options() {
    CallOptions options;
    if (dice_.roll(6) == 0) options.timeout = moment();
    if (dice_.roll(8) == 0) options.checkout_timeout = moment();
    return options;
  }

  std::function<void(Connection&)> closure(Call& call, bool writes) {
    const int id = writes ? arena_.next_id++ : 0;
    return [&call, id, twist = dice_.roll(30)](Connection& db) {
      call.in_closure = true;
      const std::shared_ptr<void> leave(nullptr, [&](void*) { call.in_closure = false; });
      id != 0 ? record(db, id) : check_whole(db);
      if (twist == 0) throw std::runtime_error(std::string(Workload::on_purpose));
      if (twist == 1 && id != 0) db.execute("DELETE FROM tally");
      if (twist == 2) db.execute("PRAGMA recursive_triggers = ON");  // costs it its connection
      if (twist == 3) db.native_handle();
      if (twist == 4) {
        db.execute(
            "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 5000) "
            "SELECT max(i) FROM n");
      }
    };
  }

  asio::awaitable<Result<void>> write_batched(Call& call) {
    const auto write = closure(call, /*writes=*/true);
    Result<void> result = co_await arena_.pool.try_write_batched(write, call_options());
    EXPECT_TRUE(strand_.running_in_this_thread());
    co_return result;
  }

  /// Enough reads for some to run in place, and to keep a snapshot.
  asio::awaitable<Result<void>> read_in_a_row() {
    Result<bool> is_whole = true;
    for (int reads = 0; is_whole && reads < 8; ++reads) {
      is_whole = co_await arena_.pool.try_read(newest_is_whole());
      EXPECT_TRUE(is_whole.value_or(true)) << "a read saw part of a write";
    }
    co_return status_of(is_whole);
  }

  asio::awaitable<Result<void>> maintain() {
    DbPool& pool = arena_.pool;
    SnapshotStore& store = arena_.store;
    const OperationOptions how{.timeout = dice_.roll(4) == 0 ? moment() : no_timeout};
    const int roll = dice_.roll(14);
    switch (roll) {
      case 0: co_return co_await pool.close();
      case 1: pool.mark_corrupt(); [[fallthrough]];
      case 2: co_return co_await pool.reopen(arena_.file, how);
      case 3: co_return co_await pool.reset_to_empty(how);
      case 4: co_return co_await pool.backup_to(arena_.backup, how);
      case 5: co_return co_await pool.replace_with_file(arena_.backup, how);
      case 6: co_return co_await pool.check_integrity(how);
      case 7: co_return status_of(co_await store.prune(2));
      case 8: co_return status_of(co_await store.reconcile());
      case 9:
      case 10: {
        auto create = store.create("chaos", how);
        co_return status_of(co_await std::move(create));
      }
      default: break;
    }
    const auto all = co_await store.list();
    if (!all || all->empty()) co_return status_of(all);
    const auto compare = [](Connection& snapshot, Connection& live) {
      check_whole(snapshot);
      check_whole(live);
    };
    auto restore = roll == 11 ? store.restore_with(all->back().id, compare, how)
                              : store.restore(all->back().id, how);
    co_return co_await std::move(restore);
  }

  asio::strand<asio::io_context::executor_type> strand_;
  asio::steady_timer timer_;
  Arena& arena_;
  Dice dice_;
  int left_;
  bool initiating_ = false;
};

using Chaos = TortureTest;
FOR_SETUPS(Chaos, "SharedSync", "Delete", "Memory", "SharedThreads");

TEST_P(Chaos, EveryCallCompletesOnceOnItsOwnExecutorAndTheCountersBalance) {
  const int calls = scaled(50, 1500);
  asio::thread_pool shared(2);
  if (setup == "SharedThreads") options.blocking_executor = shared.get_executor();
  options.max_waiters = 13;
  options.read_gate = ReadGate::Reject;
  options.optimize_interval = 20ms;
  DbPool pool(io.get_executor(), std::exchange(options, {}));
  Arena arena{pool, SnapshotStore(pool, dir / "snapshots"), setup == "Memory" ? ":memory:" : file,
              dir / "backup.db"};
  bool told_corrupt = false;
  pool.set_corruption_callback(
      [&](bool corrupt) { EXPECT_NE(std::exchange(told_corrupt, corrupt), corrupt); });
  value(await(pool.open(arena.file)));
  value(await(arena.store.open()));

  asio::io_context elsewhere;
  std::list<Caller> callers;
  for (int i = 0; i < 16; ++i) {
    callers.emplace_back(i % 4 == 0 ? elsewhere : io, arena, dice.split(), calls);
  }
  {
    const std::jthread second([&] { elsewhere.run(); });
    const auto serve = [&] {
      while (arena.callers_left > 0) io.run_one_for(1ms);
    };
    const auto work = asio::make_work_guard(io);
    io.restart();
    const std::jthread third(serve);
    serve();
  }

  value(await(pool.reopen(arena.file)));
  EXPECT_TRUE(ok(await(pool.check_integrity())));
  EXPECT_TRUE(ok(await(pool.try_read(&check_whole))));
  EXPECT_TRUE(value(await(arena.store.reconcile())).skipped.empty());
  value(await(pool.close()));
  io.restart();
  io.run();  // ends only if nothing is left waiting

  EXPECT_FALSE(told_corrupt);
  for (const PoolMetrics& lane : {pool.metrics().readers, pool.metrics().writer}) {
    EXPECT_EQ(lane.waiters, 0);
    EXPECT_EQ(lane.total_created, lane.total_destroyed);
    EXPECT_EQ(lane.total_checkouts, lane.hold_time.count);
  }
  for (const std::string& name : names_in(dir.path())) {
    EXPECT_THAT(name, ::testing::ContainsRegex("^(app.db|app.db.corrupt-.*|backup.db|snapshots)$"));
  }
  int completed = 0;
  std::string counts;
  for (const auto& [outcome, count] : arena.outcomes) {
    completed += count;
    counts += fmt::format(", {} {}", count, outcome);
  }
  EXPECT_EQ(completed, 16 * calls);
  EXPECT_GT(arena.outcomes["ok"], 0);
  report(
      fmt::format("{} calls{}; {} reads in place", completed, counts, pool.metrics().inline_reads));
}

}  // namespace
}  // namespace copool::test

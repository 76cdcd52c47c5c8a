#include "values/stream_test.hpp"

#include "support/heap.hpp"

#include <copool/observe/registry.hpp>

#include <boost/asio/bind_cancellation_slot.hpp>
#include <boost/asio/co_spawn.hpp>
#include <thread>

namespace copool::test {
namespace {

using Streams = StreamTest;

struct Labelled {
  int i;
  std::string label;
};

TEST_P(Streams, ReturnEveryRowInOrderAndThenEmptyChunks) {
  const RowStream<int> rows = stream(numbers(2500));
  EXPECT_EQ(value(next(rows)).size(), 1000);
  const std::vector<int> rest = rest_of(rows);
  ASSERT_EQ(rest.size(), 1500);
  EXPECT_TRUE(std::ranges::is_sorted(rest));
  EXPECT_EQ(rest.front(), 1001);
  EXPECT_THAT(value(next(rows)), IsEmpty());
  EXPECT_EQ(rest_of(stream(numbers(1000))).size(), 1000);
  EXPECT_THAT(rest_of(stream("SELECT 1 WHERE 1 = 0")), IsEmpty());
}

TEST_P(Streams, OwnTheirArgumentsAndTakeAnyRowType) {
  script("CREATE TABLE t(label text, i int); INSERT INTO t VALUES ('a', 1), ('b', 2), ('b', 3)");
  const auto rows = stream<ByName<Labelled>>("SELECT * FROM t WHERE label = $1 AND i IN ($2)",
                                             std::string("b"), list(std::vector{1, 2}));
  const std::vector<Labelled> found = rest_of(rows);
  ASSERT_EQ(found.size(), 1);
  EXPECT_EQ(found[0].i, 2);
}

TEST_P(Streams, ReadOneSnapshotWhileWritesGoOn) {
  script("CREATE TABLE t(i int); INSERT INTO t " + numbers(3000));
  const RowStream<int> rows = stream("SELECT i FROM t");
  const std::size_t first = value(next(rows)).size();
  script("DELETE FROM t");
  EXPECT_EQ(first + rest_of(rows).size(), 3000);
}

TEST_P(Streams, DoNotEndCleanlyIfTheirLastRowsWereCancelled) {
  const RowStream<int> rows = stream(numbers(1500));
  value(next(rows));
  const auto has_connection = [] {
    return std::ranges::any_of(Registry::inventory().pools, [](const PoolInfo& each) {
      return each.kind == PoolInfo::Kind::Semaphore && each.metrics.in_use > 0;
    });
  };
  ASSERT_TRUE(has_connection());
  asio::cancellation_signal signal;
  bool ended = false;
  asio::co_spawn(io, rows.next(),
                 asio::bind_cancellation_slot(signal.slot(), [&](auto&&...) { ended = true; }));
  // This runs after the handler that starts the chunk, and before the one that brings its rows.
  asio::post(io, [&] {
    while (has_connection()) std::this_thread::yield();
    signal.emit(asio::cancellation_type::terminal);
  });
  run_until([&] { return ended; });
  EXPECT_TRUE(fails(next(rows), DbError::Cancelled));
}

TEST_P(Streams, KeepAnErrorThatNamesItsCause) {
  const RowStream<int> typo = stream("SELECT i FROM absent");
  EXPECT_TRUE(fails(next(typo), DbError::Sql, "absent"));
  EXPECT_TRUE(fails(next(typo), DbError::Sql, "absent"));

  const auto late = stream<std::tuple<int, int>>(numbers(endless, ", nullif(i, 1500) AS gap"));
  EXPECT_TRUE(ok(next(late)));
  EXPECT_TRUE(fails(next(late), DbError::Sql, "column 2 (\"gap\") is NULL"));
  EXPECT_TRUE(fails(next(late), DbError::Sql, "nullif"));

  script("CREATE TABLE t(i int)");
  EXPECT_TRUE(fails(next(stream("INSERT INTO t VALUES (1) RETURNING i")), DbError::Sql, "only"));
  EXPECT_EQ(count("t"), 0);
}

TEST_P(Streams, HoldLittleMemoryWhateverTheRows) {
  const std::string wide = std::string(2000, 'x');
  const auto rows = stream<Labelled>(numbers(30'000, ", '" + wide + "' AS label"));
  const double before = heap_megabytes();
  double most = before;
  std::size_t total = 0;
  for (auto chunk = value(next(rows)); !chunk.empty(); chunk = value(next(rows))) {
    most = std::max(most, heap_megabytes());
    total += chunk.size();
    ASSERT_LT(chunk.size(), 200);
  }
  EXPECT_EQ(total, 30'000);
  EXPECT_LT(most - before, 8) << "the rows are 60 MB";
}

TEST_P(Streams, FailAfterTheIdleTimeoutWhichEachNextRestarts) {
  const RowStream<int> rows = stream(numbers(endless));
  for (int i = 0; i < 3; ++i) {
    ASSERT_TRUE(ok(next(rows)));
    advance(29s);
  }
  advance(1s);
  EXPECT_TRUE(fails(next(rows), DbError::Timeout, "a next() for 30 s (stream_idle_timeout)"));
  EXPECT_TRUE(fails(next(rows), DbError::Timeout, "stream_test.hpp"));
}

TEST_P(Streams, StopAChunkAtItsTimeoutOrACancellation) {
  const std::string silent = fmt::format("SELECT i FROM ({}) s WHERE i < 0", numbers(endless));
  const RowStream<int> cancelled = stream(silent);
  auto call = start(cancelled.next());
  EXPECT_TRUE(fails(next(cancelled), DbError::Interact, "already has a next()"));
  call.cancel();
  EXPECT_TRUE(fails(call.get(), DbError::Cancelled));
  EXPECT_TRUE(fails(next(cancelled), DbError::Cancelled));

  const RowStream<int> slow = stream(silent);
  call = start(slow.next());
  run_until([&] {
    clock->advance(5ms);
    return call.done();
  });
  EXPECT_TRUE(fails(call.get(), DbError::Timeout, "run timeout of 15 s"));
}

TEST_P(Streams, EndWhenThePoolCloses) {
  const RowStream<int> idle = stream(numbers(endless));
  ASSERT_TRUE(ok(next(idle)));
  const RowStream<int> busy =
      stream(fmt::format("SELECT i FROM ({}) s WHERE i < 0", numbers(endless)));
  auto call = start(busy.next());
  const RowStream<int> done = stream("SELECT 1");
  ASSERT_TRUE(ok(next(done)));

  EXPECT_TRUE(ok(close()));
  EXPECT_TRUE(fails(next(idle), DbError::Closed, "the stream was ended"));
  run_until([&] {
    clock->advance(1ms);
    return call.done();
  });
  EXPECT_TRUE(fails(call.get(), DbError::Closed));
  EXPECT_THAT(value(next(done)), IsEmpty()) << "it had read all of its rows";
  EXPECT_TRUE(fails(next(stream("SELECT 1")), DbError::Closed, "not open"));
}

TEST_P(Streams, LetTheirCallersContextBeDestroyedInTheMiddleOfAChunk) {
  const RowStream<int> rows =
      stream(fmt::format("SELECT i FROM ({}) s WHERE i <= 1900", numbers(endless)));
  ASSERT_TRUE(ok(next(rows)));
  {
    asio::io_context other;
    asio::co_spawn(other, rows.next(),
                   [](const std::exception_ptr&, const Result<std::vector<int>>&) {});
    other.poll();
  }
  EXPECT_TRUE(fails(next(rows), DbError::Closed, "context was destroyed"));

  // These two are still open, one of them in a chunk, when the pool's own context is destroyed.
  static std::optional<RowStream<int>> survivor;
  survivor = stream(numbers(endless));
  ASSERT_TRUE(ok(next(*survivor)));
  start(stream(fmt::format("SELECT i FROM ({}) s WHERE i < 0", numbers(endless))).next());
}

RUN_ON_BOTH(Streams);

/// The test pooler has fewer server connections than there are streams here.
using ManyStreams = StreamTest;

TEST_P(ManyStreams, ThatStallLeaveReadsAloneAndTheRestWaitForThem) {
  std::vector<RowStream<int>> stalled;
  for (int i = 0; i < 8; ++i) {
    stalled.push_back(stream(numbers(endless)));
    ASSERT_TRUE(ok(next(stalled.back())));
  }
  std::vector<Task<Result<std::vector<int>>>> waiting;
  std::vector<RowStream<int>> later;
  for (int i = 0; i < 12; ++i) {
    later.push_back(stream(numbers(endless)));
    waiting.push_back(start(later.back().next()));
  }
  EXPECT_EQ(one<int>("SELECT 7"), 7);
  EXPECT_TRUE(std::ranges::none_of(waiting, [](const auto& call) { return call.done(); }));

  stalled.pop_back();
  EXPECT_TRUE(ok(waiting.front().get()));
  advance(10s);
  for (std::size_t i = 1; i < waiting.size(); ++i) {
    EXPECT_TRUE(fails(waiting[i].get(), DbError::Timeout, "(max_streams)"));
  }
}

RUN_ON(ManyStreams, "Sqlite", "Postgres");

}  // namespace
}  // namespace copool::test

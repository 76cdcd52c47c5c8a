// Every write adds one to two counters, so a read's values place it in the history exactly.

#include "support/child.hpp"
#include "torture/torture.hpp"

#include <boost/asio/co_spawn.hpp>
#include <thread>

namespace copool::test {
namespace {

constexpr std::string_view add_one = "UPDATE a SET n = n + 1; UPDATE b SET n = n + 1";

/// Makes one write for each line that it hears, and answers with the counter.
const Part second_writer("second_writer", [](const Part::Args& args, Channel& parent) {
  Outsider db(args.at(0));
  db.run("PRAGMA busy_timeout = 60000; PRAGMA synchronous = NORMAL");
  while (parent.hear()) {
    parent.say(db.run(fmt::format("BEGIN IMMEDIATE; {}; SELECT n FROM a; COMMIT", add_one)));
  }
});

class History {
 public:
  /// The latest write that has been acknowledged.
  int latest() {
    const std::scoped_lock lock(mutex_);
    return written_.empty() ? 0 : *written_.rbegin();
  }
  void acknowledge(int n) {
    const std::scoped_lock lock(mutex_);
    EXPECT_TRUE(written_.insert(n).second) << "two writes both made " << n;
  }
  std::size_t writes() {
    const std::scoped_lock lock(mutex_);
    return written_.size();
  }

  std::atomic<int> reads = 0;

 private:
  std::mutex mutex_;
  std::set<int> written_;
};

auto add_statement() {
  return query_one<int>("INSERT INTO additions SELECT n + 1 FROM a RETURNING n");
}

/// Reads with one statement. `due` is a write that was acknowledged before.
asio::awaitable<void> check_with_statement(DbPool pool, int due) {
  using Counters = std::pair<int, int>;
  const Counters seen = value(co_await pool.try_read(query_one<Counters>("SELECT * FROM a, b")));
  if (seen.first != seen.second) throw std::logic_error("a statement saw part of a transaction");
  if (seen.first < due) throw std::logic_error("a statement read from an old snapshot");
}

asio::awaitable<void> write_often(DbPool pool, History& history, Dice dice, int count) {
  const auto add = [](Connection& db) {
    db.execute_script(add_one);
    return db.query_one<int>("SELECT n FROM a");
  };
  for (; count > 0; --count) {
    const int roll = dice.roll(4);
    auto write = roll == 0   ? pool.try_write(add)
                 : roll == 1 ? pool.try_write_batched(add)
                             : pool.try_write(add_statement());
    history.acknowledge(value(co_await std::move(write)));
  }
}

asio::awaitable<void> read_often(DbPool pool, History& history, Dice dice,
                                 const std::atomic<int>& writers) {
  while (writers > 0) {
    const int due = history.latest();
    const bool dawdle = dice.roll(8) == 0;
    const auto look = [&](Connection& db) {
      const int a = db.query_one<int>("SELECT n FROM a");
      if (dawdle) std::this_thread::sleep_for(50us);
      return std::pair(a, db.query_one<int>("SELECT n FROM b"));
    };
    const std::pair<int, int> seen = value(co_await pool.try_read(look));
    if (seen.first != seen.second) throw std::logic_error("a read saw part of a transaction");
    if (seen.first < due) throw std::logic_error("a read missed a write that was acknowledged");
    ++history.reads;
  }
}

asio::awaitable<void> read_statements_often(DbPool pool, History& history, Dice /*dice*/,
                                            const std::atomic<int>& writers) {
  while (writers > 0) {
    co_await check_with_statement(pool, history.latest());
    ++history.reads;
  }
}

class Order : public TortureTest {
 protected:
  using ReadOften = decltype(read_often);

  DbPool open() {
    options.readers = 2;
    options.busy_timeout = options.checkout_timeout = options.run_timeout = 1min;
    options.on_connect = nullptr;
    options.migrations = {{1, "counters",
                           fmt::format(R"(
      CREATE TABLE a AS SELECT 0 n;
      CREATE TABLE b AS SELECT 0 n;
      CREATE TABLE additions(n);
      CREATE TRIGGER addition AFTER INSERT ON additions BEGIN {}; END)",
                                       add_one)}};
    DbPool pool(io.get_executor(), options);
    value(await(pool.open(file)));
    return pool;
  }

  /// Runs that many readers on three threads, beside four writers and another process.
  void race(ReadOften& read, int readers);
};

FOR_SETUPS(Order, "SharedSync", "Delete");

TEST_P(Order, NoReadMissesAnEarlierWriteOrSeesPartOfOne) { race(read_often, 32); }

// Few readers, since none runs in place while another is queued.
TEST_P(Order, NorDoesAOneStatementRead) { race(read_statements_often, 3); }

TEST_P(Order, NorOneThatFollowsReadsInPlaceAtOnce) {
  const DbPool pool = open();
  Child other(second_writer, {file});
  // It commits quickly enough that the snapshot of the last reads is usually still kept.
  Outsider nearby(file);
  nearby.run("PRAGMA synchronous = OFF");
  const int writes = setup == "Delete" ? scaled(8, 500) : scaled(200, 20'000);
  const auto alternate = [&]() -> asio::awaitable<void> {
    for (int due = 0; due < writes; ++due) {
      for (int reads = 0; reads < 5; ++reads) co_await check_with_statement(pool, due);
      due % 2 == 0 ? other.ask("") : nearby.run(fmt::format("BEGIN; {}; COMMIT", add_one));
    }
  };
  await(alternate());
  EXPECT_EQ(pool.metrics().inline_reads > 0, setup != "Delete");
  report(fmt::format("{} reads in place among {} writes", pool.metrics().inline_reads, writes));
}

void Order::race(ReadOften& read, int readers) {
  const DbPool pool = open();
  const int each = setup == "Delete" ? scaled(10, 500) : scaled(40, 4000);
  History history;
  std::atomic<int> writers = 5;
  asio::io_context callers;
  const auto ended = [](const std::exception_ptr& failure) {
    try {
      if (failure) std::rethrow_exception(failure);
    } catch (const std::exception& error) {
      ADD_FAILURE() << error.what() << " (seed " << seed() << ")";
    }
  };
  for (int i = 0; i < 4; ++i) {
    asio::co_spawn(callers, write_often(pool, history, dice.split(), each),
                   [&](const std::exception_ptr& failure) {
                     ended(failure);
                     --writers;
                   });
  }
  for (int i = 0; i < readers; ++i) {
    asio::co_spawn(callers, read(pool, history, dice.split(), writers), ended);
  }
  {
    Child other(second_writer, {file});
    std::array<std::jthread, 3> loop;
    for (std::jthread& thread : loop) thread = std::jthread([&] { callers.run(); });
    for (int i = 0; i < each; ++i) {
      other.say("");
      history.acknowledge(std::stoi(other.hear().value_or("-1")));
      std::this_thread::sleep_for(1us * dice.roll(1000));
    }
    --writers;
  }

  EXPECT_EQ(history.writes(), 5 * each);
  EXPECT_EQ(history.latest(), 5 * each);
  EXPECT_GT(history.reads, 0);
  report(fmt::format("{} reads, {} of them in place, among {} writes", history.reads.load(),
                     pool.metrics().inline_reads, history.writes()));
}

}  // namespace
}  // namespace copool::test

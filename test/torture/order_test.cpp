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

asio::awaitable<void> write_often(DbPool pool, History& history, Dice dice, int count) {
  const auto add = [](Connection& db) {
    db.execute_script(add_one);
    return db.query_one<int>("SELECT n FROM a");
  };
  for (; count > 0; --count) {
    auto write = dice.roll(2) == 0 ? pool.try_write(add) : pool.try_write_batched(add);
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

using Order = TortureTest;
FOR_SETUPS(Order, "SharedSync", "Delete");

TEST_P(Order, NoReadMissesAnEarlierWriteOrSeesPartOfOne) {
  options.readers = 2;
  options.busy_timeout = options.checkout_timeout = options.run_timeout = 1min;
  options.on_connect = nullptr;
  options.migrations = {
      {1, "counters", "CREATE TABLE a AS SELECT 0 n; CREATE TABLE b AS SELECT 0 n"}};
  DbPool pool(io.get_executor(), options);
  value(await(pool.open(file)));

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
  for (int i = 0; i < 32; ++i) {
    asio::co_spawn(callers, read_often(pool, history, dice.split(), writers), ended);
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
  report(fmt::format("{} reads among {} writes", history.reads.load(), history.writes()));
}

}  // namespace
}  // namespace copool::test

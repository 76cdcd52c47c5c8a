#include "contenders/built_in.hpp"

#include "contenders/load.hpp"
#include "sqlite.hpp"

#include <copool/sqlite/db_pool.hpp>

#include <boost/asio/experimental/concurrent_channel.hpp>
#include <deque>

namespace bench {
namespace {

/// copool as a user gets it: default options, and SQL text passed with every call.
class Copool {
 public:
  Copool(Loop& loop, const Plan& plan)
      : loop_(loop),
        plan_(plan),
        pool_(loop.executor(), {.readers = static_cast<std::size_t>(plan.readers),
                                .durability = plan.durable != 0 ? copool::Durability::Full
                                                                : copool::Durability::Normal}) {
    value_of(loop.start(pool_.open(plan.database)).get());
    if (pool_.journal_mode() != copool::JournalMode::Wal) {
      fail("{} is on a file system where copool does not use a WAL", plan.database);
    }
  }
  ~Copool() { loop_.start(pool_.close()).wait(); }

  auto read(Query query, std::int64_t key) {
    const std::string& sql = query == Query::Slow ? plan_.slow_sql : plan_.read_sql;
    return pool_.try_read(
        [&sql, key](copool::Connection& db) { return db.query_all<Row>(sql, key); });
  }

  auto write(std::int64_t key) {
    const auto insert = [this, key](copool::Connection& db) {
      return db.execute(plan_.write_sql, key);
    };
    return plan_.batched != 0 ? pool_.try_write_batched(insert) : pool_.try_write(insert);
  }

 private:
  Loop& loop_;
  const Plan& plan_;
  copool::DbPool pool_;
};

/// A connection with its statements prepared, so that a call does not even look one up. Each runs
/// in autocommit, the cheapest transaction that SQLite has.
class Prepared {
 public:
  Prepared(const Plan& plan, const std::string& pragmas)
      : db_(plan.database, pragmas),
        read_(db_.prepare(plan.read_sql)),
        slow_(db_.prepare(plan.slow_sql)),
        write_(db_.prepare(plan.write_sql)) {}

  Rows read(Query query, std::int64_t key) {
    Statement& statement = query == Query::Slow ? slow_ : read_;
    statement.bind(key);
    Rows rows;
    while (statement.step()) rows.emplace_back(statement.integer(0), statement.text(1));
    return rows;
  }

  std::int64_t write(std::int64_t key) {
    write_.bind(key);
    write_.step();
    return db_.changes();
  }

  void run(const std::string& script) { db_.run(script); }

 private:
  Sqlite db_;
  Statement read_;
  Statement slow_;
  Statement write_;
};

/// The usual Asio idiom: take a connection from a channel, and `co_spawn` on a `thread_pool`.
class ChannelLane {
 public:
  ChannelLane(Loop& loop, const Plan& plan, const std::string& pragmas, std::size_t size)
      : idle_(loop.executor(), size), threads_(size) {
    for (std::size_t i = 0; i < size; ++i) give_back(&connections_.emplace_back(plan, pragmas));
  }

  template <class F, class T = std::invoke_result_t<F, Prepared&>>
  asio::awaitable<T> run(F f) {
    const auto release = [this](Prepared* connection) { give_back(connection); };
    const std::unique_ptr<Prepared, decltype(release)> lease(
        co_await idle_.async_receive(asio::use_awaitable), release);
    const auto work = [&]() -> asio::awaitable<T> { co_return f(*lease); };
    co_return co_await asio::co_spawn(threads_, work(), asio::use_awaitable);
  }

 private:
  void give_back(Prepared* connection) { idle_.try_send(boost::system::error_code(), connection); }

  std::deque<Prepared> connections_;
  asio::experimental::concurrent_channel<void(boost::system::error_code, Prepared*)> idle_;
  asio::thread_pool threads_;
};

/// The fast Asio idiom: each thread of a `thread_pool` owns a connection, so there is no checkout.
class ThreadLocalLane {
 public:
  ThreadLocalLane(Loop& /*loop*/, const Plan& plan, const std::string& pragmas, std::size_t size)
      : plan_(plan), pragmas_(pragmas), threads_(size) {}

  auto run(auto f) {
    return run_on(threads_, [this, f] { return f(connection()); });
  }

 private:
  Prepared& connection() {
    thread_local Prepared connection(plan_, pragmas_);
    return connection;
  }

  const Plan& plan_;
  const std::string& pragmas_;
  asio::thread_pool threads_;
};

/// No pool and no event loop: one thread calls SQLite.
Figures measure_bare(const Plan& plan, bool one_transaction) {
  Prepared db(plan, plan.write_percent > 0 ? plan.writer_pragmas : plan.reader_pragmas);
  const auto run = [&](double seconds) {
    Phase phase;
    if (one_transaction) db.run("BEGIN");
    do {
      const Call call = nth_call(plan, static_cast<std::uint64_t>(phase.tally.calls++));
      if (call.writes) {
        phase.tally.wrote(call.key, db.write(call.key));
      } else {
        check_rows(db.read(Query::Short, call.key), call.key, plan.rows);
      }
    } while (seconds_since(phase.start) < seconds);
    if (one_transaction) db.run("COMMIT");
    phase.stop_clocks();
    return phase;
  };
  const Phase warm_up = run(plan.warm_up);
  return run(plan.seconds).figures(warm_up.tally);
}

}  // namespace

Figures measure_built_in(const Plan& plan) {
  if (plan.contender == "copool") return measure<Copool>(plan);
  if (plan.contender == "asio-channel") return measure<TwoLanes<ChannelLane>>(plan);
  if (plan.contender == "asio-local") return measure<TwoLanes<ThreadLocalLane>>(plan);
  if (plan.contender == "bare") return measure_bare(plan, false);
  if (plan.contender == "bare-1txn") return measure_bare(plan, true);
  fail("there is no contender called {}", plan.contender);
}

}  // namespace bench

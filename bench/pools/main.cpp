// Times Pool<C> beside asio::post, and PgPool beside pgbench and psql. Run it with `./dev bench
// pools`.

#include "clean_up.hpp"
#include "copy.hpp"
#include "rows.hpp"

#include <copool/pool/pool.hpp>
#include <copool/postgres.hpp>

#include <spdlog/fmt/fmt.h>

#include <boost/asio/post.hpp>
#include <charconv>
#include <cstdio>
#include <cstdlib>
#include <random>

namespace {

using namespace bench;

struct Token {
  bool has_pending_data() const { return false; }
};

asio::awaitable<copool::Result<Token>> make_token() { co_return Token(); }

asio::awaitable<void> check_out(copool::Pool<Token> pool, int times) {
  for (int i = 0; i < times; ++i) {
    const auto lease = co_await pool.get();
    if (!lease) throw copool::SqlError(lease.error());
  }
}

asio::awaitable<void> post_to_self(int times) {
  const auto executor = co_await asio::this_coro::executor;
  for (int i = 0; i < times; ++i) co_await asio::post(executor, asio::use_awaitable);
}

void compare_checkout() {
  constexpr int times = 1'000'000;
  asio::io_context io;
  const copool::Pool<Token> pool(io.get_executor(), make_token);
  time_all(io, 1, [&] { return pool.start(); });
  asio::io_context bare;  // with no timer in it, a post makes no system call
  const auto [ours, post] =
      medians([&] { return time_all(io, 1, [&] { return check_out(pool, times); }); },
              [&] { return time_all(bare, 1, [&] { return post_to_self(times); }); });
  constexpr double to_ns = 1e9 / times;
  fmt::print("Checkout and return {:.0f} ns, asio::post round trip {:.0f} ns: {:+.0f} ns\n\n",
             ours * to_ns, post * to_ns, (ours - post) * to_ns);
}

int between(int low, int high) {
  thread_local std::minstd_rand random(std::random_device{}());
  return std::uniform_int_distribution(low, high)(random);
}

int balance(copool::PgConnection& db, int account) {
  return db.query_one<int>("SELECT abalance FROM pgbench_accounts WHERE aid = $1", account);
}

void look_up(copool::PgConnection& db) { balance(db, between(1, 1'000'000)); }

void transfer(copool::PgConnection& db) {
  const int account = between(1, 1'000'000);
  const int teller = between(1, 100);
  const int branch = between(1, 10);
  const int delta = between(-5000, 5000);
  db.execute("UPDATE pgbench_accounts SET abalance = abalance + $1 WHERE aid = $2", delta, account);
  balance(db, account);
  db.execute("UPDATE pgbench_tellers SET tbalance = tbalance + $1 WHERE tid = $2", delta, teller);
  db.execute("UPDATE pgbench_branches SET bbalance = bbalance + $1 WHERE bid = $2", delta, branch);
  db.execute("INSERT INTO pgbench_history VALUES ($1, $2, $3, $4, now())", teller, branch, account,
             delta);
}

asio::awaitable<void> transact(copool::PgPool pool, bool writes, Clock::time_point end,
                               long& done) {
  for (; Clock::now() < end; ++done) {
    auto call = writes ? pool.try_write(transfer) : pool.try_read(look_up);
    must(co_await std::move(call));
  }
}

struct Workload {
  const char* name;
  bool writes;
  /// On is PostgreSQL's default. Off leaves no wait for the disk to hide the client's cost.
  bool fsync;
};

asio::awaitable<void> prepare(copool::PgPool pool, bool fsync) {
  must(co_await pool.open());
  const auto configure = [fsync](copool::PgConnection& db) {
    db.execute_script(fmt::format("ALTER SYSTEM SET fsync = {}; SELECT pg_reload_conf()", fsync));
  };
  must(co_await pool.try_write(configure, {.transaction = false}));
}

std::string pgbench(const std::string& arguments) { return run_client("pgbench " + arguments); }

void compare_postgres(const std::string& server, Workload load, int connections, int seconds) {
  const bool writes = load.writes;
  asio::io_context io;
  const auto size = static_cast<std::size_t>(connections);
  const copool::PgPool pool(io.get_executor(),
                            {.primary = server, .max_size = size, .min_idle = size});
  time_all(io, 1, [&] { return prepare(pool, load.fsync); });

  const auto [ours, peer] = medians(
      [&] {
        long done = 0;
        const auto end = Clock::now() + std::chrono::seconds(seconds);
        const double took =
            time_all(io, connections, [&] { return transact(pool, writes, end, done); });
        return static_cast<double>(done) / took;
      },
      [&] {
        const std::string output =
            pgbench(fmt::format("-n -M prepared -c {0} -j {0} -T {1} -f '{2}/{3}.sql'", connections,
                                seconds, COPOOL_PGBENCH_SCRIPTS, writes ? "write" : "read"));
        return std::stod(output.substr(output.find("tps = ")).substr(6));
      });
  fmt::print("{:<18}{:>12}{:>12.0f}{:>12.0f}{:>8.2f}\n", load.name, connections, ours, peer,
             ours / peer);
  std::fflush(stdout);
}

}  // namespace

int main(int argc, char** argv) try {
  const char* const server = std::getenv("COPOOL_PG_PRIMARY");  // NOLINT(concurrency-mt-unsafe)
  const std::string_view given = argc > 1 ? argv[1] : "1";
  if (server != nullptr && argc == 2 && given == "rows") {
    compare_rows(server);
    return 0;
  }
  int seconds = 0;
  const bool whole = std::from_chars(given.begin(), given.end(), seconds).ptr == given.end();
  if (server == nullptr || argc > 2 || !whole || seconds < 1) {
    fmt::print(stderr, "Usage: ./dev bench pools [SECONDS for each run | rows]\n");
    return 2;
  }

  compare_checkout();
  time_clean_up(server);
  compare_copy(server);
  pgbench("--initialize --quiet --scale 10 --init-steps dtGvp");
  fmt::print("{:<18}{:>12}{:>12}{:>12}{:>8}\n", "Per second", "Connections", "PgPool", "pgbench",
             "Ratio");
  for (const Workload load : {Workload{"TPC-B, no fsync", true, false},
                              {"Point read", false, false},
                              {"TPC-B", true, true}}) {
    for (const int connections : {1, 8}) compare_postgres(server, load, connections, seconds);
  }
} catch (const std::exception& error) {
  fmt::print(stderr, "{}\n", error.what());
  return 1;
}

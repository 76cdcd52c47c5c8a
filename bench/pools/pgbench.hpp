#pragma once

// Times PgPool beside pgbench.

#include "table.hpp"
#include "timing.hpp"

#include <copool/postgres.hpp>

#include <sys/resource.h>

#include <random>
#include <span>

namespace bench {

inline constexpr std::string_view balance_sql =
    "SELECT abalance FROM pgbench_accounts WHERE aid = $1";

inline int between(int low, int high) {
  thread_local std::minstd_rand random(std::random_device{}());
  return std::uniform_int_distribution(low, high)(random);
}

inline int balance(copool::PgConnection& db, int account) {
  return db.query_one<int>(balance_sql, account);
}

inline void look_up(copool::PgConnection& db) { balance(db, between(1, 1'000'000)); }

inline void transfer(copool::PgConnection& db) {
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

struct PgWorkload {
  std::string_view title;
  std::string_view script;                 ///< For pgbench.
  void (*closure)(copool::PgConnection&);  ///< Null for a one-statement point read.
  /// On is PostgreSQL's default. Off leaves no wait for the disk to hide the client's cost.
  bool fsync = false;
};

inline constexpr std::array pg_workloads{
    PgWorkload{"Point read, one statement", "select", nullptr},
    PgWorkload{"Point read, closure", "read", look_up},
    PgWorkload{"TPC-B, `fsync` off", "write", transfer},
    PgWorkload{"TPC-B", "write", transfer, true},
};

inline constexpr Target one_statement_target = at_least(0.6);

inline asio::awaitable<void> transact(copool::PgPool pool, PgWorkload load, Clock::time_point end,
                                      double& done) {
  for (; Clock::now() < end; ++done) {
    if (load.closure == nullptr) {
      must(co_await pool.try_read(copool::query_one<int>(balance_sql, between(1, 1'000'000))));
    } else {
      auto call = load.closure == transfer ? pool.try_write(transfer) : pool.try_read(look_up);
      must(co_await std::move(call));
    }
  }
}

inline asio::awaitable<void> prepare(copool::PgPool pool, bool fsync) {
  must(co_await pool.open());
  const auto configure = [fsync](copool::PgConnection& db) {
    db.execute_script(fmt::format("ALTER SYSTEM SET fsync = {}; SELECT pg_reload_conf()", fsync));
  };
  must(co_await pool.try_write(configure, {.transaction = false}));
}

/// `who` is RUSAGE_SELF or RUSAGE_CHILDREN.
inline double cpu_microseconds(int who) {
  rusage usage{};
  getrusage(who, &usage);
  return static_cast<double>((usage.ru_utime.tv_sec + usage.ru_stime.tv_sec) * 1'000'000 +
                             usage.ru_utime.tv_usec + usage.ru_stime.tv_usec);
}

inline double number_after(const std::string& output, std::string_view label) {
  const std::size_t at = output.find(label);
  if (at == std::string::npos) throw std::runtime_error("pgbench printed:\n" + output);
  return std::stod(output.substr(at + label.size()));
}

/// The rounds of one client.
struct PgRounds {
  int threads = 0;  ///< pgbench's; 0 for the pool.
  std::vector<double> rates = {};
  std::vector<double> cpu = {};
};

inline void run_pgbench(PgRounds& client, const PgWorkload& load, int connections, int seconds) {
  const double cpu = cpu_microseconds(RUSAGE_CHILDREN);
  const std::string output =
      run_client(fmt::format("pgbench -n -M prepared -c {} -j {} -T {} -f '{}/{}.sql'", connections,
                             client.threads, seconds, COPOOL_PGBENCH_SCRIPTS, load.script));
  client.rates.push_back(number_after(output, "tps = "));
  client.cpu.push_back((cpu_microseconds(RUSAGE_CHILDREN) - cpu) /
                       number_after(output, "actually processed: "));
}

/// The pool's rounds and pgbench's. pgbench runs on one thread and on one for each connection, and
/// the faster counts.
inline std::pair<PgRounds, PgRounds> take_turns(const std::string& server, const PgWorkload& load,
                                                int connections, int seconds) {
  asio::io_context io(1);
  const auto size = static_cast<std::size_t>(connections);
  const copool::PgPool pool(io.get_executor(),
                            {.primary = server, .max_size = size, .min_idle = size});
  time_all(io, 1, [&] { return prepare(pool, load.fsync); });
  const auto run_pool = [&](PgRounds& client, std::chrono::milliseconds length) {
    double done = 0;
    const double cpu = cpu_microseconds(RUSAGE_SELF);
    const auto end = Clock::now() + length;
    const double took = time_all(io, connections, [&] { return transact(pool, load, end, done); });
    client.rates.push_back(done / took);
    client.cpu.push_back((cpu_microseconds(RUSAGE_SELF) - cpu) / done);
  };
  PgRounds warm_up;
  run_pool(warm_up, std::chrono::milliseconds(300));

  std::vector<PgRounds> clients{{.threads = 0}, {.threads = 1}};
  if (connections > 1) clients.push_back({.threads = connections});
  for (int round = 0; round < rounds; ++round) {
    for (std::size_t i = 0; i < clients.size(); ++i) {
      PgRounds& client = clients[round % 2 == 0 ? i : clients.size() - 1 - i];
      if (client.threads == 0) {
        run_pool(client, std::chrono::seconds(seconds));
      } else {
        run_pgbench(client, load, connections, seconds);
      }
    }
  }
  const auto rate = [](const PgRounds& client) { return Estimate(client.rates).median; };
  return {clients[0], rate(clients[1]) > rate(clients.back()) ? clients[1] : clients.back()};
}

inline void compare_pgbench(const std::string& server, std::span<const PgWorkload> loads,
                            int seconds) {
  run_client("pgbench --initialize --quiet --scale 10 --init-steps dtGvp");
  run_client("psql -X -c CHECKPOINT");
  std::vector<Line> lines{{"Transactions a second", "Connections", "`PgPool`", "pgbench", "Ratio",
                           "CPU µs, `PgPool`", "CPU µs, pgbench"}};
  std::vector<Line> verdicts{{"figure", "against", "median (range)", "target", "result"}};
  for (const PgWorkload& load : loads) {
    for (const int connections : {1, 8}) {
      const std::string what = fmt::format("{}, connections: {}", load.title, connections);
      fmt::print(stderr, "{}\n", what);
      const auto [ours, peer] = take_turns(server, load, connections, seconds);
      std::vector<double> ratios(ours.rates.size());
      std::ranges::transform(ours.rates, peer.rates, ratios.begin(), std::divides());
      const Estimate ratio(ratios);
      lines.push_back({std::string(load.title), fmt::to_string(connections),
                       Estimate(ours.rates).with_spread(), Estimate(peer.rates).with_spread(),
                       ratio.with_range(), compact(Estimate(ours.cpu).median),
                       compact(Estimate(peer.cpu).median)});
      if (load.closure != nullptr) continue;
      verdicts.push_back({what,
                          fmt::format("pgbench -M prepared -j {}, a bare SELECT", peer.threads),
                          ratio.with_range(), one_statement_target.text(),
                          std::string(one_statement_target.judge(ratio))});
    }
  }
  print_now(table("## PostgreSQL", lines) + table("Targets", verdicts));
}

}  // namespace bench

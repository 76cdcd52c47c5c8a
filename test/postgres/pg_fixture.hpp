#pragma once

#include "postgres/connection/libpq.hpp"
#include "support/fixture.hpp"
#include "support/heap.hpp"

#include <copool/postgres.hpp>

#include <cstdlib>

namespace copool::test {

/// A variable that cluster.sh sets.
inline std::string from_cluster(const char* name) {
  const char* const text = std::getenv(name);  // NOLINT(concurrency-mt-unsafe): nothing sets any
  if (text == nullptr) throw std::runtime_error("Run this under test/postgres/cluster.sh run");
  return text;
}

/// Runs a command of cluster.sh.
inline void cluster(const std::string& command) {
  const std::string line = "'" COPOOL_CLUSTER_SCRIPT "' " + command;
  // NOLINTNEXTLINE(concurrency-mt-unsafe, bugprone-command-processor): it is our own script
  ASSERT_EQ(std::system(line.c_str()), 0) << line;
}

/// The way from a pool to the primary.
enum class Via : std::uint8_t { Direct, SessionPooler, TransactionPooler };

inline std::string address_of(Via via) {
  constexpr std::array variables{"COPOOL_PG_PRIMARY", "COPOOL_PG_SESSION_POOLER",
                                 "COPOOL_PG_TRANSACTION_POOLER"};
  return from_cluster(variables.at(static_cast<std::size_t>(via)));
}

inline std::string name_of(const ::testing::TestParamInfo<Via>& info) {
  constexpr std::array names{"Direct", "SessionPooler", "TransactionPooler"};
  return names.at(static_cast<std::size_t>(info.param));
}

/// A connection that owes nothing to copool, to see what the server really holds.
class Observer {
 public:
  explicit Observer(const std::string& server) : connection_(PQconnectdb(server.c_str())) {
    PQsetNoticeReceiver(connection_.get(), [](void*, const PGresult*) {}, nullptr);
  }

  /// The first value of the last statement's result.
  std::string operator()(const std::string& sql) const {
    const detail::PgResult result(PQexec(connection_.get(), sql.c_str()));
    if (const ExecStatusType status = PQresultStatus(result.get());
        status != PGRES_COMMAND_OK && status != PGRES_TUPLES_OK) {
      throw std::runtime_error(PQerrorMessage(connection_.get()));
    }
    return PQntuples(result.get()) > 0 ? PQgetvalue(result.get(), 0, 0) : "";
  }

 private:
  detail::PgHandle connection_;
};

/// An empty table `t` on the primary, and an open pool with one connection.
class PgTest : public LoopTest {
 protected:
  using Closure = std::function<void(PgConnection&)>;

  explicit PgTest(Via way = Via::Direct) : via(way) { start_over(); }

  /// Leaves only an empty `t`.
  void start_over() const {
    admin("DROP SCHEMA public CASCADE; CREATE SCHEMA public; CREATE TABLE t(id int PRIMARY KEY)");
  }

  PgPool make(PgPoolOptions options) {
    if (options.primary.empty()) options.primary = address_of(via);
    if (via == Via::TransactionPooler) options.statement_cache = 0;
    options.logger = log.logger();
    return {io.get_executor(), std::move(options)};
  }
  PgPool open(PgPoolOptions options) {
    PgPool opened = make(std::move(options));
    value(await(opened.open()));
    return opened;
  }

  // Most closures go through these two, so that the call is compiled once.
  Task<Result<void>> start_write(const Closure& closure, CallOptions options = {}) {
    return start(pool.try_write(closure, options));
  }
  Result<void> write(const Closure& closure, CallOptions options = {}) {
    return start_write(closure, options).get();
  }
  Result<void> read(const Closure& closure, CallOptions options = {}) {
    return await(pool.try_read(closure, options));
  }
  static Closure script(std::string sql) {
    return [text = std::move(sql)](PgConnection& db) { db.execute_script(text); };
  }

  /// The one value of a query through the pool, as text.
  std::string ask(const std::string& expression, CallOptions options = {}) {
    std::string answer;
    value(read(
        [&](PgConnection& db) {
          answer = db.query_one<std::string>("SELECT (" + expression + ")::text");
        },
        options));
    return answer;
  }
  std::string ids() const { return admin("SELECT string_agg(id::text, ',' ORDER BY id) FROM t"); }

  /// Runs the loop until this many sessions are waiting for `event`.
  void await_sessions(std::string_view event, int count) {
    const std::string sql =
        fmt::format("SELECT count(*) FROM pg_stat_activity WHERE wait_event = '{}'", event);
    run_until([&] { return admin(sql) == std::to_string(count); });
  }

  /// Runs the loop until no session that meets the SQL `condition` is in a transaction.
  void await_no_transactions(const std::string& condition) {
    const std::string sql = "SELECT count(xact_start) FROM pg_stat_activity WHERE " + condition;
    run_until([&] { return admin(sql) == "0"; });
  }

  /// Changes a setting of the primary for every session. `to` may be DEFAULT.
  void reconfigure(const std::string& name, const std::string& to) {
    const std::string loaded = "SELECT pg_conf_load_time()";
    const std::string before = Observer(primary)(loaded);
    admin(fmt::format("ALTER SYSTEM SET {} = {}", name, to));
    admin("SELECT pg_reload_conf()");
    // The server tells its sessions before it accepts another.
    run_until([&] { return Observer(primary)(loaded) != before; });
  }

  const Via via;
  const std::string primary = from_cluster("COPOOL_PG_PRIMARY");
  const std::string replica = from_cluster("COPOOL_PG_REPLICA");
  Observer admin{primary};
  PgPool pool = open({.max_size = 1});
};

/// For tests that run directly, and through pgbouncer in each of its two modes.
class PgEveryWayTest : public ::testing::WithParamInterface<Via>, public PgTest {
 protected:
  PgEveryWayTest() : PgTest(GetParam()) {}
};

#define RUN_EVERY_WAY(Suite)                                                                  \
  INSTANTIATE_TEST_SUITE_P(                                                                   \
      Via, Suite, ::testing::Values(Via::Direct, Via::SessionPooler, Via::TransactionPooler), \
      name_of)

}  // namespace copool::test

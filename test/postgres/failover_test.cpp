#include "postgres/pg_fixture.hpp"

#include <boost/asio/local/stream_protocol.hpp>
#include <set>

namespace copool::test {
namespace {

using ::testing::HasSubstr;

class PgSilence : public PgTest {
 protected:
  /// The system accepts connections to this socket, and nothing ever answers them.
  asio::local::stream_protocol::acceptor listener{io, (dir / ".s.PGSQL.6001").string()};
  const std::string silent = primary + " host=" + dir.path().string();
};

TEST_F(PgSilence, OpeningTimesOutOrIsCancelledOrClosed) {
  pool = make({.primary = silent});
  auto late = start(pool.open());
  advance(5s);
  EXPECT_TRUE(fails(late.get(), DbError::Timeout, "while connecting"));
  auto cancelled = start(pool.open());
  cancelled.cancel();
  EXPECT_TRUE(fails(cancelled.get(), DbError::Cancelled));
  auto overtaken = start(pool.open());
  EXPECT_TRUE(ok(await(pool.close())));
  EXPECT_TRUE(fails(overtaken.get(), DbError::Closed));
}

TEST_F(PgSilence, ASilentHostIsPassedOverForTheNext) {
  const std::string hosts = silent + "," + from_cluster("COPOOL_PG_DIR");
  pool = open({.primary = hosts, .checkout_timeout = 2s});
  EXPECT_EQ(ask("1"), "1");
  EXPECT_TRUE(fails(await(make({.primary = silent + " connect_timeout=1"}).open()),
                    DbError::Acquire, "did not answer within 1 s"));
}

TEST_F(PgSilence, ASilentReplicaIsPassedOverForThePrimary) {
  pool = open({.replicas = {silent}, .checkout_timeout = 200ms});
  EXPECT_EQ(ask("pg_is_in_recovery()"), "false");
  EXPECT_TRUE(ok(read(script("SELECT 1"), {.checkout_timeout = 0s})));
}

class PgFailover : public PgTest {
 protected:
  static void cluster(const std::string& command) {
    const std::string line = "'" COPOOL_CLUSTER_SCRIPT "' " + command;
    // NOLINTNEXTLINE(concurrency-mt-unsafe, bugprone-command-processor): it is our own script
    ASSERT_EQ(std::system(line.c_str()), 0) << line;
  }
  void TearDown() override { cluster("restore"); }

  void await_replica() {
    const std::string sql =
        "SELECT pg_last_wal_replay_lsn() >= '" + admin("SELECT pg_current_wal_lsn()") + "'";
    const Observer standby(replica);
    run_until([&] { return standby(sql) == "t"; });
  }

  /// Adds a row to a table without a key, where a write that is applied twice would show.
  Task<Result<void>> append(int n, const char* then = "") {
    return start_write([this, n, then](PgConnection& db) {
      ++runs;
      db.execute("INSERT INTO journal VALUES ($1)", n);
      db.execute_script(then);
    });
  }
  std::string journal() { return ask("SELECT string_agg(n::text, ',' ORDER BY n) FROM journal"); }

  PgFailover() { admin("CREATE TABLE journal(n int)"); }
  std::atomic<int> runs = 0;
};

TEST_F(PgFailover, ARestartUnderIdleConnectionsCostsNoCall) {
  pool = open({.max_size = 4, .min_idle = 4});
  cluster("stop primary");
  cluster("start primary");
  std::vector<Task<Result<void>>> calls;
  for (const int n : {1, 2, 3, 4}) calls.push_back(append(n));
  for (auto& call : calls) EXPECT_TRUE(ok(call.get()));
  EXPECT_EQ(journal(), "1,2,3,4");
  EXPECT_EQ(pool.metrics().primary.total_destroyed, 4);
}

TEST_F(PgFailover, CallsFailClearlyWhileThePrimaryIsDownAndThenRecover) {
  value(append(1).get());
  auto interrupted = append(2, "SELECT pg_sleep(600)");
  await_sessions("PgSleep", 1);
  cluster("crash primary");
  EXPECT_TRUE(fails(interrupted.get(), DbError::Sql, "the connection was lost"));
  EXPECT_TRUE(fails(append(3).get(), DbError::Acquire, ".s.PGSQL.6001"));

  cluster("start primary");
  EXPECT_TRUE(ok(append(4).get()));
  EXPECT_EQ(journal(), "1,4");
  EXPECT_EQ(runs, 3);
}

TEST_F(PgFailover, ReadsFallBackToThePrimaryAndReturnToTheReplica) {
  pool = open({.replicas = {replica}});
  value(append(1).get());
  await_replica();
  EXPECT_EQ(journal(), "1");
  EXPECT_EQ(ask("pg_is_in_recovery()"), "true");
  EXPECT_EQ(pool.metrics().replicas.at(0).total_checkouts, 2);

  cluster("stop replica");
  EXPECT_EQ(ask("pg_is_in_recovery()"), "false");
  EXPECT_THAT(log.text(), HasSubstr("postgres replica 1"));
  cluster("stop primary");
  EXPECT_TRUE(fails(read(script("SELECT 1")), DbError::Acquire));

  cluster("start replica");
  advance(5s);
  EXPECT_EQ(ask("pg_is_in_recovery()"), "true");
}

TEST_F(PgFailover, ReadsTakeTurnsAmongTheReplicasThatAnswer) {
  const std::string absent = replica + " port=6003";
  pool = open(
      {.replicas = {replica + " application_name=a", absent, replica + " application_name=b"}});
  std::set<std::string> used;
  for (int i = 0; i < 6; ++i) used.insert(ask("current_setting('application_name')"));
  EXPECT_THAT(used, ::testing::ElementsAre("a", "b"));
}

TEST_F(PgFailover, WritesFollowAPromotionBehindAMultiHostString) {
  const std::string folder = from_cluster("COPOOL_PG_DIR");
  pool = open({.primary = fmt::format("{0} host={1},{1} port=6002,6001", primary, folder)});
  value(append(1).get());
  auto interrupted = append(2, "SELECT pg_sleep(600)");
  await_sessions("PgSleep", 1);
  await_replica();

  cluster("crash primary");
  EXPECT_TRUE(fails(interrupted.get(), DbError::Sql, "the connection was lost"));
  EXPECT_TRUE(fails(append(3).get(), DbError::Acquire, "hot standby"));
  cluster("promote replica");
  EXPECT_TRUE(ok(append(4).get()));
  EXPECT_EQ(ask("current_setting('port')"), "6002");
  EXPECT_EQ(journal(), "1,4");
  EXPECT_EQ(runs, 3);
}

}  // namespace
}  // namespace copool::test

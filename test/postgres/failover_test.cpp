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
  void TearDown() override { cluster("restore"); }

  /// It has no time limit for a host, so that a slow one is never passed over.
  std::string both_hosts(std::string_view ports) const {
    return fmt::format("{0} host={1},{1} port={2} connect_timeout=0", primary,
                       from_cluster("COPOOL_PG_DIR"), ports);
  }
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
  pool = open({.primary = both_hosts("6002,6001")});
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

TEST_F(PgFailover, WritesAndListenersLeaveAPrimaryThatWasFencedBeforeThePromotion) {
  pool = open({.primary = both_hosts("6001,6002"), .max_size = 3, .min_idle = 3});
  const PgListener listener = pool.listen({"news"});
  EXPECT_TRUE(value(await(listener.next())).missed);
  value(append(1).get());
  await_replica();
  reconfigure("default_transaction_read_only", "on");
  EXPECT_TRUE(fails(append(2).get(), DbError::Sql, "read-only"));
  EXPECT_TRUE(value(await(listener.next())).missed);
  value(await(pool.warm_up(3)));
  EXPECT_EQ(journal(), "1") << "a server that can only read is better than none";

  cluster("promote replica");
  EXPECT_TRUE(fails(append(2).get(), DbError::Sql, "read-only"));
  EXPECT_TRUE(ok(await(pool.warm_up(3))));
  EXPECT_TRUE(value(await(listener.next())).missed);
  std::vector<Task<Result<void>>> calls;
  for (const int n : {3, 4, 5}) calls.push_back(append(n, "NOTIFY news, 'moved'"));
  for (auto& call : calls) EXPECT_TRUE(ok(call.get()));
  EXPECT_EQ(Observer(replica)("SELECT sum(n) FROM journal"), "13");
  EXPECT_EQ(value(await(listener.next())).payload, "moved");
  reconfigure("default_transaction_read_only", "DEFAULT");
}

TEST_F(PgFailover, AListenerFollowsAPromotionThatNoCallHasNoticed) {
  pool = open({.primary = both_hosts("6001,6002")});
  const PgListener listener = pool.listen({"news"});
  EXPECT_TRUE(value(await(listener.next())).missed);
  await_replica();
  cluster("promote replica");
  reconfigure("default_transaction_read_only", "on");
  advance(5s);
  EXPECT_TRUE(value(await(listener.next())).missed);
  const Observer promoted(replica);
  promoted("NOTIFY news, 'moved'");
  EXPECT_EQ(value(await(listener.next())).payload, "moved");
  reconfigure("default_transaction_read_only", "DEFAULT");
}

TEST_F(PgFailover, APromotedReplicaDoesNotCountAsUpToDate) {
  await_replica();
  cluster("promote replica");
  pool = open({.replicas = {replica}, .max_replica_lag = 100ms});
  run_until([&] { return log.text().contains("it is not a standby"); });
  admin("INSERT INTO t VALUES (1)");
  EXPECT_EQ(ask("SELECT count(*) FROM t"), "1");
}

TEST_F(PgFailover, OneFailedWriteRetiresEveryConnectionToAReadOnlyPrimary) {
  pool = open({.primary = both_hosts("6001,6002"), .max_size = 3, .min_idle = 3});
  await_replica();
  cluster("promote replica");
  reconfigure("default_transaction_read_only", "on");
  const auto refused = append(1).get();
  EXPECT_EQ(refused ? "" : refused.error().sqlstate(), "25006");
  for (const int n : {2, 3, 4}) EXPECT_TRUE(ok(append(n).get()));
  EXPECT_EQ(journal(), "2,3,4");
  EXPECT_THAT(log.text(), HasSubstr("the primary has become read-only"));
  reconfigure("default_transaction_read_only", "DEFAULT");
}

TEST_F(PgFailover, AListenerSurvivesARestartAndReportsTheGap) {
  const PgListener listener = pool.listen({"news"});
  EXPECT_TRUE(value(await(listener.next())).missed);
  admin("NOTIFY news, 'before'");
  EXPECT_EQ(value(await(listener.next())).payload, "before");

  cluster("stop primary");
  run_until([&] { return log.text().contains("a listener cannot connect"); });
  // This takes the listener's lock, so its alarm is set before the clock moves.
  auto gap = start(listener.next());
  poll();
  EXPECT_FALSE(gap.done());
  cluster("start primary");
  advance(100ms);
  EXPECT_TRUE(value(gap.get()).missed);
  value(write(script("NOTIFY news, 'after'")));
  EXPECT_EQ(value(await(listener.next())).payload, "after");
}

using PgReplicas = PgTest;

TEST_F(PgReplicas, AreLeftOutWhenACallAsksForThePrimaryOrNeedsIt) {
  pool = open({.replicas = {replica}});
  EXPECT_EQ(ask("pg_is_in_recovery()"), "true");
  EXPECT_EQ(ask("pg_is_in_recovery()", {.from_primary = true}), "false");
  EXPECT_EQ(ask("pg_is_in_recovery()", {.isolation = PgIsolation::Serializable}), "false");
}

TEST_F(PgReplicas, ThatAreFullLeaveReadsToThePrimaryAsSoonAsItHasRoom) {
  pool = open({.replicas = {replica}, .max_size = 1});
  value(await(pool.warm_up(1)));
  Latch read_may_end;
  Latch write_may_end;
  const Closure long_read = [&](PgConnection&) { read_may_end.wait(); };
  auto reading = start(pool.try_read(long_read));
  EXPECT_EQ(ask("pg_is_in_recovery()"), "false");

  auto writing = start_write([&](PgConnection&) { write_may_end.wait(); });
  const Closure quick = script("SELECT 1");
  auto first = start(pool.try_read(quick));
  auto second = start(pool.try_read(quick));
  EXPECT_EQ(pool.metrics().replicas.at(0).waiters, 2);
  write_may_end.open();
  EXPECT_TRUE(ok(first.get()));
  EXPECT_TRUE(ok(second.get()));
  read_may_end.open();
  EXPECT_TRUE(ok(reading.get()));
  EXPECT_TRUE(ok(writing.get()));
}

TEST_F(PgReplicas, ServeReadsThoughTheDefaultIsolationIsSerializable) {
  pool = open({.replicas = {replica + " options='-c default_transaction_isolation=serializable'"},
               .max_size = 1});
  value(await(pool.warm_up(1)));
  const std::string session = ask("pg_backend_pid()");
  EXPECT_EQ(ask("pg_is_in_recovery()"), "true");
  EXPECT_EQ(ask("pg_backend_pid()"), session);
}

TEST_F(PgReplicas, ThatLagArePassedOverUntilTheyCatchUp) {
  pool = open({.replicas = {replica}, .max_replica_lag = 100ms});
  const auto on_replica = [&] { return ask("pg_is_in_recovery()") == "true"; };
  run_until(on_replica);
  advance(1min);
  run_until(on_replica);  // an idle primary is no lag

  const Observer standby(replica);
  standby("SELECT pg_wal_replay_pause()");
  run_until([&] { return standby("SELECT pg_get_wal_replay_pause_state()") == "paused"; });
  admin("INSERT INTO t VALUES (1)");
  advance(101ms);
  EXPECT_EQ(ask("SELECT count(*) FROM t"), "1");
  run_until([&] { return log.text().contains("replica 1 is more than 100 ms behind"); });
  EXPECT_FALSE(on_replica());

  standby("SELECT pg_wal_replay_resume()");
  run_until(on_replica);
  EXPECT_EQ(ask("SELECT count(*) FROM t"), "1");
  value(await(pool.close()));
  run_until([&] {
    return standby("SELECT count(*) FROM pg_stat_activity WHERE application_name = 'postgres'") ==
           "0";
  });
}

}  // namespace
}  // namespace copool::test

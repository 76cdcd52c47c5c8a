#include "postgres/pg_fixture.hpp"

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/detached.hpp>

namespace copool::test {
namespace {

class PgListening : public PgTest {
 protected:
  /// Waits until it has begun to listen.
  PgListener listen(const std::vector<std::string>& channels) {
    const PgListener listener = pool.listen(channels);
    EXPECT_TRUE(value(await(listener.next())).missed);
    return listener;
  }
  void await_listeners(int count) {
    run_until([&] {
      return admin("SELECT count(*) FROM pg_stat_activity WHERE query LIKE 'LISTEN%'") ==
             std::to_string(count);
    });
  }
};

TEST_F(PgListening, GivesCommittedNotificationsOfItsChannelsInOrder) {
  admin("CREATE FUNCTION publish(s text) RETURNS void LANGUAGE sql RETURN pg_notify('news', s)");
  for (const Via way : {Via::Direct, Via::SessionPooler}) {
    pool = open({.primary = address_of(way), .max_size = 1});
    const PgListener listener = listen({"news", "Odd \"one\"; --"});
    EXPECT_FALSE(write(script("NOTIFY news, 'undone'; SELECT 1 / 0")));
    value(write(script(R"(NOTIFY other; NOTIFY news, 'é'; NOTIFY "Odd ""one""; --")")));
    value(read(script("SELECT publish('from a read')")));

    const PgNotification first = value(await(listener.next()));
    EXPECT_EQ(first.channel + first.payload, "newsé");
    EXPECT_EQ(std::to_string(first.sender_pid), ask("pg_backend_pid()"));
    EXPECT_FALSE(first.missed);
    EXPECT_EQ(value(await(listener.next())).channel, "Odd \"one\"; --");
    EXPECT_EQ(value(await(listener.next())).payload, "from a read");
  }
  EXPECT_EQ(log.text(), "");
}

TEST_F(PgListening, RefusesAPoolerThatWouldLoseNotifications) {
  pool = open({.primary = address_of(Via::TransactionPooler)});
  EXPECT_TRUE(fails(await(pool.listen({"news"}).next()), DbError::Other, "transaction mode"));
}

TEST_F(PgListening, NamesAMistake) {
  const auto first = [&](const std::vector<std::string>& channels) {
    return await(pool.listen(channels).next());
  };
  EXPECT_TRUE(fails(first({}), DbError::Other, "at least one channel"));
  EXPECT_TRUE(fails(first({""}), DbError::Other, "1 to 63 bytes"));
  EXPECT_TRUE(fails(first({std::string(64, 'a')}), DbError::Other, "1 to 63 bytes"));
  EXPECT_TRUE(fails(first({"caf\xE9"}), DbError::Sql, "invalid byte sequence"));
  pool = make({});
  EXPECT_TRUE(fails(first({"news"}), DbError::Closed));
}

TEST_F(PgListening, LosesNothingToACancellation) {
  const PgListener listener = listen({"news"});
  auto cancelled = start(listener.next());
  cancelled.cancel();
  EXPECT_TRUE(fails(cancelled.get(), DbError::Cancelled));
  admin("NOTIFY news, 'kept'");
  EXPECT_EQ(value(await(listener.next())).payload, "kept");
}

TEST_F(PgListening, ReportsAGapWhenItsReaderFallsFarBehind) {
  const PgListener listener = listen({"news"});
  admin("SELECT pg_notify('news', rpad(n::text, 7000)) FROM generate_series(1, 1500) n");
  // The queue is empty once the server has sent them all. The lost link shows that all were read.
  run_until([&] { return admin("SELECT pg_notification_queue_usage()") == "0"; });
  admin("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE query LIKE 'LISTEN%'");
  run_until([&] { return log.text().contains("lost its connection"); });
  value(await(pool.close()));

  int received = 0;
  for (PgNotification one; !(one = value(await(listener.next()))).missed;) {
    ASSERT_EQ(std::stoi(one.payload), ++received);
  }
  EXPECT_GT(received, 1000);
  EXPECT_LT(received, 1300);
}

TEST_F(PgListening, EndsWithItsLastHandleOrItsPool) {
  listen({"news"});
  await_listeners(0);

  const PgListener listener = listen({"news"});
  auto waiting = start(listener.next());
  EXPECT_TRUE(ok(await(pool.close())));
  EXPECT_TRUE(fails(waiting.get(), DbError::Closed));
  await_listeners(0);

  value(await(pool.open()));
  EXPECT_TRUE(fails(await(listener.next()), DbError::Closed));
  const PgListener orphan = listen({"news"});
  pool = make({});
  EXPECT_TRUE(fails(await(orphan.next()), DbError::Closed));
}

TEST_F(PgListening, DoesNotDelayCloseEvenWhileItConnects) {
  struct Vault {
    std::atomic<int> visits = 0;
    Latch opened;
  };
  const auto vault = std::make_shared<Vault>();
  pool = open({.password = [vault] {
    if (++vault->visits > 1) vault->opened.wait();
    return "unused";
  }});
  auto waiting = start(pool.listen({"news"}).next());
  run_until([&] { return vault->visits == 2; });
  EXPECT_TRUE(ok(await(pool.close())));
  EXPECT_TRUE(fails(waiting.get(), DbError::Closed));
  vault->opened.open();
}

TEST_F(PgListening, SurvivesItsContext) {
  std::optional<asio::io_context> context(std::in_place);
  const PgPool doomed(context->get_executor(), {.primary = primary});
  value(Task(*context, doomed.open()).get());
  const PgListener listener = doomed.listen({"news"});
  value(Task(*context, listener.next()).get());
  asio::co_spawn(*context, listener.next(), asio::detached);
  poll_ready(*context);
  const PgListener connecting = doomed.listen({"news"});
  context.reset();
  EXPECT_TRUE(fails(await(listener.next()), DbError::Closed));
  await_listeners(0);
}

}  // namespace
}  // namespace copool::test

#include "sqlite/lifecycle/storage_test.hpp"
#include "support/child.hpp"

#include <copool/snapshot/snapshot_store.hpp>
#include <copool/sqlite/read_cache.hpp>

#include <sys/wait.h>
#include <unistd.h>

namespace copool::test {
namespace {

/// Another program, which reads the database and closes it. If it finds no lock, it deletes the
/// WAL.
const Part visitor("visitor", [](const Part::Args& args, Channel& parent) {
  parent.say(Outsider(args.at(0)).run("SELECT x FROM t"));
});

/// Forks with a pool that is open and busy, and has the child end as a program does.
const Part forks_and_ends("forks_and_ends", [](const Part::Args& args, Channel& parent) {
  Hold hold;
  pid_t child = 0;
  {
    asio::io_context io;
    const DbPool pool(io.get_executor());
    value(Task(io, pool.open(args.at(0))).get());
    Task writing(io, pool.try_write([&](Connection& db) {
      db.execute("INSERT INTO t VALUES (2)");
      hold.here();
    }));
    hold.reached.wait();
    child = ::fork();
    if (child != 0) {
      int status = -1;
      ::waitpid(child, &status, 0);
      hold.release.open();
      value(writing.get());
      parent.say(fmt::format("the child gave {}", status));
    }
  }
  if (child == 0) ::_exit(0);
});

class Fork : public StorageTest {
 protected:
  /// Runs `body` in a child process, where its failures are printed, and waits for it.
  void in_child(const std::function<void()>& body) {
    io.notify_fork(asio::io_context::fork_prepare);
    const pid_t child = ::fork();
    io.notify_fork(child == 0 ? asio::io_context::fork_child : asio::io_context::fork_parent);
    if (child == 0) {
      ::alarm(60);
      EXPECT_NO_THROW(body());
      std::fflush(stdout);
      ::_exit(HasFailure() ? 1 : 0);
    }
    int status = -1;
    ::waitpid(child, &status, 0);
    ASSERT_EQ(status, 0);
  }

  /// Uses a new pool, on a file that the parent does not have open.
  void expect_a_new_pool_to_work() {
    const DbPool own(io.get_executor(), options);
    ASSERT_TRUE(ok(await(own.open(dir / "child.db"))));
    EXPECT_TRUE(ok(await(own.try_write(execute("CREATE TABLE IF NOT EXISTS t(x)")))));
    EXPECT_TRUE(ok(await(own.try_read(execute("SELECT x FROM t")))));
    EXPECT_TRUE(ok(await(own.close())));
  }

  std::string visit() {
    Child child(visitor, {file});
    const std::string found = child.hear().value();
    EXPECT_EQ(child.wait(), 0);
    return found;
  }
};

TEST_F(Fork, TheChildGetsAnErrorFromAPoolThatWasOpenAndTheParentGoesOn) {
  open_with(1);
  const ReadCache<int, int> cache(
      pool, [](Connection& db, int) { return db.query_one<int>("SELECT x FROM t"); });
  value(await(cache.get(0)));
  const Subscription subscription = pool.subscribe();
  in_child([&] {
    EXPECT_TRUE(fails(write(insert(9)), DbError::Closed, "forked"));
    EXPECT_TRUE(fails(read(sql("SELECT 1")), DbError::Closed, "app.db was open when"));
    EXPECT_TRUE(fails(await(cache.get(0)), DbError::Closed, "forked"));
    EXPECT_TRUE(fails(await(subscription.next()), DbError::Closed));
    EXPECT_TRUE(fails(await(pool.backup_to(dir / "copy")), DbError::Closed, "forked"));
    EXPECT_TRUE(fails(await(pool.reset_to_empty()), DbError::Closed, "forked"));
    EXPECT_TRUE(ok(await(pool.close())));
    EXPECT_TRUE(fails(await(pool.reopen(file)), DbError::Closed, "forked"));
    EXPECT_TRUE(ok(await(pool.reopen(dir / "other.db"))));
    EXPECT_TRUE(ok(write(sql("CREATE TABLE t(x)"))));
  });
  EXPECT_EQ(visit(), "1");
  value(write(insert(2)));
  EXPECT_EQ(visit(), "1,2");
}

TEST_F(Fork, NoRouteLeadsTheChildToAFileThatWasOpen) {
  const fs::path side = make_database("side.db", 10);
  options.on_connect = [&](Connection& db, Role) { db.execute("ATTACH ? AS side", side.native()); };
  open_with(1);
  fs::create_symlink(file, dir / "link");
  in_child([&] {
    options.on_connect = nullptr;
    for (const fs::path& inherited : {file, dir / "link", side}) {
      EXPECT_TRUE(fails(try_open(inherited), DbError::Closed, "forked")) << inherited;
      value(try_open(dir / "own.db"));
      EXPECT_TRUE(fails(write(sql(fmt::format("ATTACH '{}' AS a", inherited.native()))),
                        DbError::Closed, "forked"));
      EXPECT_TRUE(fails(await(pool.replace_with_file(inherited)), DbError::Closed, "forked"));
      EXPECT_TRUE(fails(await(pool.backup_to(inherited)), DbError::Closed, "forked"));
    }
    in_child([&] { EXPECT_TRUE(fails(try_open(file), DbError::Closed, "forked")); });
  });
  value(write(insert(2)));
  EXPECT_EQ(visit(), "1,2");
}

TEST_F(Fork, APoolThatWasNotOpenWorksInTheChild) {
  pool = DbPool(io.get_executor(), options);
  const auto use = [&] {
    value(await(pool.open(file)));
    value(write(sql("CREATE TABLE IF NOT EXISTS t(x); INSERT INTO t VALUES (1)")));
    value(read(sql("SELECT x FROM t")));
    value(await(pool.close()));
  };
  in_child(use);
  use();
  in_child(use);
  EXPECT_EQ(visit(), "1,1,1");
}

TEST_F(Fork, EachProcessKeepsItsOwnCopyOfADatabaseInMemory) {
  value(try_open(":memory:"));
  value(write(sql("CREATE TABLE t(x); INSERT INTO t VALUES (1)")));
  EXPECT_EQ(rows(), "1");
  in_child([&] {
    value(write(insert(2)));
    EXPECT_EQ(rows(), "1,2");
  });
  EXPECT_EQ(rows(), "1");
}

TEST_F(Fork, ADatabaseInMemoryThatHasAttachedAFileIsNotKept) {
  const std::string uri = fmt::format("file:{}?vfs=unix", make_database("app.db", 1).native());
  options.on_connect = [&](Connection& db, Role) { db.execute("ATTACH ? AS side", uri); };
  value(try_open(":memory:"));
  in_child([&] { EXPECT_TRUE(fails(write(insert(2)), DbError::Closed, "forked")); });
  EXPECT_EQ(rows(), "1");
}

TEST_F(Fork, ItMayComeWhileTheFirstPoolOpens) {
  const DbPool first(io.get_executor(), options);
  auto opening = start(first.open(file));
  in_child([&] { expect_a_new_pool_to_work(); });
  EXPECT_TRUE(ok(opening.get()));
}

TEST_F(Fork, CallsUnderWayFailInTheChildAndFinishInTheParent) {
  open_with(1);
  Hold hold;
  auto running = hold_writer(hold);
  auto queued = start_write(insert(2));
  auto reopening = start(pool.reopen(file));
  auto reading = start_read(sql("SELECT 1"));
  in_child([&] {
    for (auto* task : {&running, &queued, &reopening, &reading}) {
      const Result<void> result = task->get();
      ASSERT_TRUE(fails(result, DbError::Closed, "forked"));
      EXPECT_EQ(result.error().outcome_unknown(), task != &reading);
    }
    expect_a_new_pool_to_work();
  });
  hold.release.open();
  for (auto* task : {&running, &queued, &reopening, &reading}) EXPECT_TRUE(ok(task->get()));
  EXPECT_EQ(visit(), "1,2");
}

TEST_F(Fork, TheChildCanDestroyThePoolAndItsContext) {
  make_database("app.db", 1);
  Child program(forks_and_ends, {file});
  EXPECT_EQ(program.hear(), "the child gave 0");
  EXPECT_EQ(program.wait(), 0);
  EXPECT_EQ(visit(), "1,2");
}

TEST_F(Fork, AChildThatAClosureMakesCannotTouchItsTransaction) {
  open();
  value(write([](Connection& db) {
    insert(1)(db);
    const pid_t child = ::fork();
    if (child == 0) {
      ::close(STDERR_FILENO);
      EXPECT_THROW(insert(9)(db), SqlError);
      if (HasFailure()) ::_exit(2);
      return;
    }
    int status = -1;
    ::waitpid(child, &status, 0);
    EXPECT_EQ(WEXITSTATUS(status), EXIT_FAILURE);
    insert(2)(db);
  }));
  EXPECT_EQ(visit(), "1,2");
}

TEST_F(Fork, ItMayComeAtAnyPointOfABusyPoolsLife) {
  options.durability = Durability::Normal;
  options.slow_call = 0s;
  open();
  const SnapshotStore store(pool, dir / "snapshots");
  value(await(store.open()));
  int written = 0;
  for (int round = 0; round < 24; ++round) {
    std::vector<Task<Result<void>>> calls;
    for (int i = 0; i < 30; ++i, ++written) {
      calls.push_back(i % 2 == 0 ? start_write(insert(i)) : start_batched(insert(i)));
      calls.push_back(start_read(sql(with_numbers(300) + "SELECT hex(randomblob(i)) FROM n")));
    }
    auto snapshot = start(store.create(""));
    auto pruned = start(store.prune(1));
    if (round % 3 == 0) calls.push_back(start(pool.reopen(file)));
    run_until([&] { return calls[static_cast<std::size_t>(round) * 2].done(); });
    in_child([&] {
      for (auto& call : calls) std::ignore = call.get();
      std::ignore = snapshot.get();
      std::ignore = pruned.get();
      expect_a_new_pool_to_work();
    });
    for (auto& call : calls) ASSERT_TRUE(ok(call.get()));
    ASSERT_TRUE(ok(snapshot.get()));
    ASSERT_TRUE(ok(pruned.get()));
  }
  EXPECT_EQ(ask("SELECT count(*) FROM t"), std::to_string(written));
  EXPECT_TRUE(ok(await(pool.check_integrity())));
}

}  // namespace
}  // namespace copool::test

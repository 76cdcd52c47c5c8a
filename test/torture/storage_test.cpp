// What is in the file after a power cut, an I/O fault or a kill agrees with what callers were told.

#include "support/child.hpp"
#include "torture/disk.hpp"

#include <copool/snapshot/snapshot_store.hpp>

#include <csignal>
#include <thread>

namespace copool::test {
namespace {

using Kind = Tape::Event::Kind;

bool failed_on_purpose(const Result<void>& result) {
  return !result && result.error().message().contains(Workload::on_purpose);
}

class PowerCut : public TortureTest {
 protected:
  /// Runs a workload from the making of the file to its closing.
  DbPoolMetrics run_onto(Tape& tape, Ledger& ledger) {
    options.vfs = hooked_vfs();
    DbPool pool(io.get_executor(), options);
    const VfsHook hook([&](const Io& asked, const VfsHook::Perform& perform) {
      return tape.record(asked, [&] {
        // A shared sync takes its time, so that commits land during it.
        if (asked.op == Io::Op::Sync && !asked.handle_wrote) {
          const std::uint64_t enough = pool.metrics().commits + 2;
          for (int nap = 0; nap < 50 && pool.metrics().commits < enough; ++nap) {
            std::this_thread::sleep_for(100us);
          }
        }
        return perform();
      });
    });
    const auto note = [&](int id, const Result<void>& result) {
      EXPECT_TRUE(result || failed_on_purpose(result)) << result.error();
      ledger.note(id, result);
      if (id != 0 && result) tape.acknowledge(id);
    };
    value(await(pool.open(file)));
    Workload load{8, scaled(32, 100), note};
    load.run(io, pool, dice);
    value(await(pool.reopen(file)));
    load.callers = 1;  // a lone write is synced by the writer itself
    load.calls = scaled(4, 15);
    load.run(io, pool, dice);
    value(await(pool.close()));
    return pool.metrics();
  }
};

FOR_SETUPS(PowerCut, "SharedSync", "OwnSync", "Delete", "NormalWal", "NormalDelete");

TEST_P(PowerCut, AtEveryWriteAndSyncKeepsWhatWasAcknowledgedAndNothingRefused) {
  int cuts = 0;
  std::uint64_t commits = 0;
  std::uint64_t syncs = 0;
  for (int round = 0; round < scaled(1, 8); ++round) {
    fs::remove(file);
    Tape tape;
    Ledger ledger;
    const DbPoolMetrics metrics = run_onto(tape, ledger);
    commits += metrics.commits;
    syncs += metrics.syncs;
    ASSERT_FALSE(std::exchange(ledger.acknowledged, {}).empty());

    Disk disk;
    for (const Tape::Event& event : tape.events()) {
      disk.play(event);
      if (event.kind == Kind::Ack && options.durability == Durability::Full) {
        ledger.acknowledged.insert(static_cast<int>(event.number));
      }
      // After a write the cut tears what is unsynced. After anything else it may also drop it all.
      for (const int percent : {0, 100 - (1 << dice.roll(7))}) {
        if (percent == 0 && event.kind == Kind::Write) continue;
        disk.cut(dir / "cut", percent, dice);
        ++cuts;
        ASSERT_EQ(ledger.complaint(dir / "cut" / "app.db"), "")
            << "round " << round << ", event " << &event - tape.events().data();
      }
    }
  }
  if (setup == "SharedSync") {
    EXPECT_GT(syncs, 0);
    EXPECT_LT(syncs, commits);
  }
  report(fmt::format("{} cuts; {} commits, {} shared syncs", cuts, commits, syncs));
}

class IoFault : public TortureTest {
 protected:
  struct Fault {
    const char* name;
    Io::Op op;
    int code;
    /// The quick version fails only every so-manyth.
    int stride;
  };

  /// Fails the operation number `nth`, and if `lasting` all after it. False if there are not so
  /// many.
  bool survive(const Fault& fault, int nth, bool lasting) {
    const TempDir home;
    options.vfs = hooked_vfs();
    DbPool pool(io.get_executor(), options);
    Tape tape;
    Ledger ledger;
    std::atomic<int> seen = 0;
    const VfsHook::Hook inject = [&](const Io& asked, const VfsHook::Perform& perform) {
      const int n = asked.op == fault.op ? seen++ : -1;
      return n == nth || (lasting && n > nth) ? fault.code : perform();
    };
    {
      const VfsHook hook([&](const Io& asked, const VfsHook::Perform& perform) {
        return tape.record(asked, [&] { return inject(asked, perform); });
      });
      const auto note = [&](int id, const Result<void>& result) {
        if (!failed_on_purpose(result)) clear(result);
        ledger.note(id, result);
      };
      Dice same(seed());
      if (clear(await(pool.open(home / "app.db")))) Workload{4, 16, note}.run(io, pool, same);
    }

    // What was acknowledged despite the fault is really on disk.
    Disk disk;
    for (const Tape::Event& event : tape.events()) disk.play(event);
    disk.cut(dir / "cut", 0, dice);
    EXPECT_EQ(ledger.complaint(dir / "cut" / "app.db"), "");

    {
      const VfsHook hook(inject);
      if (pool.journal_mode() != JournalMode::Unknown) maintain(pool, home);
    }
    EXPECT_FALSE(pool.is_corrupt());
    EXPECT_TRUE(ok(await(pool.reopen(home / "app.db"))));
    ledger.acknowledged.insert(1000);
    EXPECT_TRUE(ok(await(pool.try_write([](Connection& db) { record(db, 1000); }))));
    EXPECT_TRUE(ok(await(pool.close())));
    EXPECT_EQ(ledger.complaint(home / "app.db"), "");
    return seen > nth;
  }

 private:
  /// A snapshot and its restore, which must leave the content as it is.
  void maintain(DbPool& pool, const TempDir& home) {
    SnapshotStore store(pool, home / "snapshots");
    clear(await(pool.check_integrity()));
    if (!clear(await(store.open())) || !clear(await(store.list()))) return;
    const Result<SnapshotInfo> taken = await(store.create("all"));
    if (clear(taken)) clear(await(store.restore(taken->id)));
  }

  /// Whether it succeeded. If not, the error must name the cause and the file.
  template <class T>
  static bool clear(const Result<T>& result) {
    if (result) return true;
    EXPECT_EQ(result.error().sqlite_code() & 0xff, SQLITE_IOERR) << result.error();
    EXPECT_THAT(result.error().message(), ::testing::HasSubstr("disk I/O error"));
    EXPECT_THAT(result.error().message(), ::testing::HasSubstr("/copool-"));
    return false;
  }
};

FOR_SETUPS(IoFault, "SharedSync", "OwnSync", "Delete");

TEST_P(IoFault, AnywhereGivesAClearErrorAndNoFalseSuccess) {
  std::string counts;
  for (const Fault& fault : {Fault{"reads", Io::Op::Read, SQLITE_IOERR_READ, 71},
                             Fault{"writes", Io::Op::Write, SQLITE_IOERR_WRITE, 71},
                             Fault{"syncs", Io::Op::Sync, SQLITE_IOERR_FSYNC, 7},
                             Fault{"truncates", Io::Op::Truncate, SQLITE_IOERR_TRUNCATE, 1},
                             Fault{"locks", Io::Op::Lock, SQLITE_IOERR_LOCK, 71}}) {
    int struck = 0;
    const int stride = scaled(fault.stride, 1);
    for (int nth = dice.roll(stride), before = -1; std::exchange(before, struck) != struck;
         nth += stride) {
      for (const bool lasting : {false, true}) {
        SCOPED_TRACE(fmt::format("number {} of the {}{}", nth, fault.name, lasting ? ", on" : ""));
        struck += survive(fault, nth, lasting) ? 1 : 0;
        if (HasFailure()) return;
      }
    }
    EXPECT_TRUE(struck > 0 || fault.op == Io::Op::Truncate) << fault.name;
    counts += fmt::format("{} {} ", struck, fault.name);
  }
  report(counts + "failed");
}

/// Writes until it is killed, and tells of each result: "+id" or "-id".
const Part busy_server("busy_server", [](const Part::Args& args, Channel& parent) {
  asio::io_context io;
  DbPool pool(io.get_executor(), options_for(args.at(1)));
  const int first_id = std::stoi(args.at(2));
  Dice dice(seed() + static_cast<unsigned>(first_id));
  const auto tell = [&](int id, const Result<void>& result) {
    if (!failed_on_purpose(result)) value(result);
    if (id != 0) parent.say(fmt::format("{:+}", result ? id : -id));
  };
  parent.say("opening");
  value(Task(io, pool.open(args.at(0))).get());
  Workload{8, 1'000'000, tell, first_id}.run(io, pool, dice);
});

using Kill = TortureTest;
FOR_SETUPS(Kill, "SharedSync", "OwnSync", "Delete", "NormalWal");

TEST_P(Kill, UnderLoadLosesNothingThatWasAcknowledged) {
  const int kills = scaled(6, 250);
  const fs::path home = dir / "home";
  Ledger ledger;
  int acknowledged = 0;
  for (int kill = 0; kill < kills; ++kill) {
    if (kill % 10 == 0) {  // to keep the audits short
      ledger = {};
      fs::remove_all(home);
      fs::create_directory(home);
    }
    Child server(busy_server,
                 {home / "app.db", std::string(setup), std::to_string(kill * 1'000'000 + 1)});
    const auto hear = [&] {
      const std::optional<std::string> line = server.hear();
      const int id = line ? std::stoi(*line) : 0;
      if (line) (id > 0 ? ledger.acknowledged : ledger.refused).insert(std::abs(id));
      acknowledged += id > 0 ? 1 : 0;
      return line.has_value();
    };
    ASSERT_EQ(server.hear(), "opening");
    // Some die during their recovery from the kill before.
    for (int results = kill % 5 == 4 ? 0 : 1 + dice.roll(40); results > 0; --results) hear();
    std::this_thread::sleep_for(1us * dice.roll(2000));
    ASSERT_EQ(server.kill(), -SIGKILL);
    while (hear()) {
    }

    // A copy is audited, so that the next pool is the one to recover the files.
    fs::remove_all(dir / "copy");
    fs::copy(home, dir / "copy");
    ASSERT_EQ(ledger.complaint(dir / "copy" / "app.db"), "") << "kill " << kill;
  }
  EXPECT_GT(acknowledged, 0);
  report(fmt::format("{} kills, {} writes acknowledged", kills, acknowledged));
}

}  // namespace
}  // namespace copool::test

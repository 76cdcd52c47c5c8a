// A read leaves the event loop as soon as it would wait, take long or run the user's code.

#include "sqlite/statements/statement_test.hpp"
#include "support/faults.hpp"

#include <fcntl.h>
#include <sys/resource.h>
#include <sys/uio.h>
#include <unistd.h>

#include <thread>

namespace copool::test {
namespace {

/// Counts the runs of the user's code, and those among them on the test's own thread.
struct UsersCode {
  void runs() {
    ++calls;
    if (std::this_thread::get_id() == loop) ++on_loop;
  }

  const std::thread::id loop = std::this_thread::get_id();
  std::atomic<int> calls = 0;
  std::atomic<int> on_loop = 0;
};

struct Credit {
  static inline UsersCode* conversions = nullptr;
  int amount;
};

}  // namespace
}  // namespace copool::test

template <>
struct copool::ValueTraits<copool::test::Credit> {
  using Stored = int;
  static test::Credit from_sql(int amount) {
    test::Credit::conversions->runs();
    return {amount};
  }
};

namespace copool::test {
namespace {

/// An open file. Closing it drops this process's locks on that file, so it must be closed last.
class Descriptor {
 public:
  explicit Descriptor(const std::string& path) : number(::open(path.c_str(), O_RDWR)) {}
  Descriptor(const Descriptor&) = delete;
  Descriptor& operator=(const Descriptor&) = delete;
  ~Descriptor() { ::close(number); }

  const int number;
};

/// The table `one_row(x)`.
struct OneRowTable : sqlite3_vtab {
  struct Cursor : sqlite3_vtab_cursor {
    bool ended = false;
  };

  static void add_to(sqlite3* db, UsersCode& code) {
    static const sqlite3_module module = make_module();
    sqlite3_create_module(db, "one_row", &module, &code);
  }

  static sqlite3_module make_module() {
    sqlite3_module module{};
    module.xConnect = [](sqlite3* db, void* user, int, const char* const*, sqlite3_vtab** table,
                         char**) {
      *table = new OneRowTable{{}, static_cast<UsersCode*>(user)};
      return sqlite3_declare_vtab(db, "CREATE TABLE x(x)");
    };
    module.xDisconnect = [](sqlite3_vtab* table) {
      delete static_cast<OneRowTable*>(table);
      return SQLITE_OK;
    };
    module.xBestIndex = [](sqlite3_vtab*, sqlite3_index_info*) { return SQLITE_OK; };
    module.xOpen = [](sqlite3_vtab* table, sqlite3_vtab_cursor** cursor) {
      static_cast<OneRowTable*>(table)->code->runs();
      *cursor = new Cursor{};
      return SQLITE_OK;
    };
    module.xClose = [](sqlite3_vtab_cursor* cursor) {
      delete static_cast<Cursor*>(cursor);
      return SQLITE_OK;
    };
    module.xFilter = [](sqlite3_vtab_cursor*, int, const char*, int, sqlite3_value**) {
      return SQLITE_OK;
    };
    module.xNext = [](sqlite3_vtab_cursor* cursor) {
      static_cast<Cursor*>(cursor)->ended = true;
      return SQLITE_OK;
    };
    module.xEof = [](sqlite3_vtab_cursor* cursor) -> int {
      return static_cast<Cursor*>(cursor)->ended;
    };
    module.xColumn = [](sqlite3_vtab_cursor*, sqlite3_context* result, int) {
      sqlite3_result_int(result, 1);
      return SQLITE_OK;
    };
    return module;
  }

  UsersCode* code;
};

class LoopNeverWaits : public StatementTest {
 protected:
  static void add_function(Connection& db, const char* name, UsersCode& counter) {
    const auto one = [](sqlite3_context* call, int, sqlite3_value**) {
      static_cast<UsersCode*>(sqlite3_user_data(call))->runs();
      sqlite3_result_int(call, 1);
    };
    sqlite3_create_function(db.native_handle(), name, 1, SQLITE_UTF8, &counter, one, nullptr,
                            nullptr);
  }

  void open_with_users_code() {
    options.on_connect = [this](Connection& db, Role) {
      add_function(db, "mine", code);
      add_function(db, "upper", code);
      OneRowTable::add_to(db.native_handle(), code);
      sqlite3_create_collation(db.native_handle(), "my order", SQLITE_UTF8, &code,
                               [](void* user, int left, const void*, int right, const void*) {
                                 static_cast<UsersCode*>(user)->runs();
                                 return left - right;
                               });
    };
    open_with_users();
  }

  /// Adds the notes 1 to 300, with a page each, and moves them from the WAL into the file.
  void add_notes() {
    value(write(sql("CREATE TABLE notes(id INTEGER PRIMARY KEY, n, pad);" + with_numbers(300) +
                    "INSERT INTO notes SELECT i, i, zeroblob(3000) FROM n")));
    ASSERT_EQ(Outsider(file).run("PRAGMA wal_checkpoint(TRUNCATE)"), "0,0,0");
  }
  static auto note(int id) { return query_one<int>("SELECT n FROM notes WHERE id = $1", id); }

  UsersCode code;
};

TEST_F(LoopNeverWaits, ForAUsersFunctionCollationOrVirtualTable) {
  open_with_users_code();
  value(write(sql(R"(
    CREATE VIEW hidden AS SELECT mine(id) AS x FROM users;
    CREATE TABLE words(word COLLATE "my order" PRIMARY KEY);
    INSERT INTO words VALUES ('a'), ('bb'))")));

  for (const char* text : {
           "SELECT mine(1)",
           "SELECT upper(name) FROM users WHERE id = 1",
           "SELECT x FROM hidden LIMIT 1",
           "SELECT x FROM one_row",
           R"(SELECT name < 'a' COLLATE "my order" FROM users WHERE id = 1)",
           R"(SELECT id FROM users WHERE id < 4 ORDER BY name COLLATE "my order")",
           R"(SELECT length(max(name COLLATE "my order")) FROM users WHERE id < 4)",
           "SELECT 1 FROM words WHERE word = 'cc'",
       }) {
    code.calls = 0;
    EXPECT_FALSE(comes_to_run_in_place(query_one<int>(text))) << text;
    EXPECT_GE(code.calls, many_runs) << text;
  }
  EXPECT_EQ(code.on_loop, 0);
  EXPECT_TRUE(comes_to_run_in_place(
      query_one<int>("SELECT lower(name) = 'USER 1' COLLATE NOCASE FROM users WHERE id = 1")));
}

TEST_F(LoopNeverWaits, ForAFunctionThatArrivesAfterTheStatementHasProvedQuick) {
  open_with_users_code();
  value(write(sql("CREATE VIEW v AS SELECT 5 AS x FROM users")));
  const auto through_view = query_one<int>("SELECT x FROM v LIMIT 1");
  ASSERT_TRUE(comes_to_run_in_place(through_view));
  Outsider(file).run("DROP VIEW v; CREATE VIEW v AS SELECT mine(id) AS x FROM users");
  EXPECT_EQ(value(fetch(through_view)), 1);
  EXPECT_FALSE(comes_to_run_in_place(through_view));

  const auto built_in = query_one<int>("SELECT abs(-5)");
  ASSERT_TRUE(comes_to_run_in_place(built_in));
  value(read([&](Connection& db) { add_function(db, "abs", code); }));
  EXPECT_EQ(value(fetch(built_in)), 1);
  EXPECT_FALSE(comes_to_run_in_place(built_in));
  EXPECT_EQ(code.on_loop, 0);
}

TEST_F(LoopNeverWaits, ForAUsersConversion) {
  open_with_users();
  Credit::conversions = &code;
  ASSERT_TRUE(comes_to_run_in_place(credit_of(1)));
  const std::string text = credit_of(1).sql();
  EXPECT_FALSE(comes_to_run_in_place(query_one<Credit>(text, 1)));
  EXPECT_FALSE(comes_to_run_in_place(query_one<std::tuple<std::optional<Credit>>>(text, 1)));
  EXPECT_EQ(code.calls, 2 * many_runs);
  EXPECT_EQ(code.on_loop, 0);
}

TEST_F(LoopNeverWaits, ForAPageThatIsOnlyOnDisk) {
  open_with_users();
  add_notes();
  const Descriptor database(file);
  char byte = 0;
  const iovec first_byte{&byte, 1};
  if (::preadv2(database.number, &first_byte, 1, 0, RWF_NOWAIT) != 1) {
    GTEST_SKIP() << "this file system cannot read without waiting";
  }
  ASSERT_TRUE(comes_to_run_in_place(note(1)));
  std::uint64_t before = in_place();
  EXPECT_EQ(value(fetch(note(50))), 50);
  EXPECT_EQ(in_place(), before + 1) << "the operating system had that page";

  // A read that does not wait still starts the disk, which can be quick enough to serve it.
  before = in_place();
  for (int id = 100; id <= 300 && in_place() == before++; id += 20) {
    ASSERT_EQ(::fdatasync(database.number), 0);
    ASSERT_EQ(::posix_fadvise(database.number, 0, 0, POSIX_FADV_DONTNEED), 0);
    EXPECT_EQ(value(fetch(note(id))), id);
  }
  EXPECT_LT(in_place(), before);
  EXPECT_FALSE(pool.is_corrupt());
  EXPECT_EQ(pool.metrics().readers.total_destroyed, 0);
  EXPECT_TRUE(comes_to_run_in_place(note(1)));
}

TEST_F(LoopNeverWaits, ForAVfsWhoseReadsStall) {
  options.vfs = hooked_vfs();
  open_with_users();
  add_notes();
  EXPECT_FALSE(comes_to_run_in_place(note(1)));

  Hold stall;
  const VfsHook hook([&](const Io& asked, const VfsHook::Perform& perform) {
    code.runs();
    if (asked.op == Io::Op::Read && code.on_loop == 0) stall.here();
    return perform();
  });
  auto stalled = start_later(note(200));
  run_until([&] { return stall.reached.is_open() || stalled.done(); });
  EXPECT_FALSE(stalled.done());
  stall.release.open();
  EXPECT_EQ(value(stalled.get()), 200);
  EXPECT_EQ(code.on_loop, 0);
}

TEST_F(LoopNeverWaits, ForAMemoryMappedFile) {
  options.on_connect = [](Connection& db, Role) { db.execute("PRAGMA mmap_size = 100000000"); };
  open_with_users();
  EXPECT_FALSE(comes_to_run_in_place(credit_of(1)));
}

TEST_F(LoopNeverWaits, ForAnotherWritersLock) {
  open_with_users();
  Outsider other(file);
  other.run("BEGIN EXCLUSIVE; UPDATE users SET credit = 0");
  EXPECT_TRUE(comes_to_run_in_place(credit_of(1)));
  EXPECT_EQ(value(fetch(credit_of(1))), 10);
}

TEST_F(LoopNeverWaits, ForTheReadLocksOfTheWal) {
  open_with_users();
  ASSERT_TRUE(comes_to_run_in_place(credit_of(1)));
  // As a checkpoint holds them for a moment. See https://sqlite.org/walformat.html.
  const Descriptor index(file.native() + "-shm");
  const auto set_read_locks = [&](short type) {
    const struct flock bytes{
        .l_type = type, .l_whence = SEEK_SET, .l_start = 123, .l_len = 5, .l_pid = 0};
    ASSERT_EQ(::fcntl(index.number, F_OFD_SETLK, &bytes), 0);
  };
  const auto sleeps_so_far = [] {
    rusage usage{};
    ::getrusage(RUSAGE_THREAD, &usage);
    return usage.ru_nvcsw;
  };

  set_read_locks(F_WRLCK);
  const long before = sleeps_so_far();
  auto blocked = start_later(credit_of(2));
  EXPECT_LT(sleeps_so_far() - before, 50) << "SQLite sleeps 95 times before it gives up";
  EXPECT_FALSE(blocked.done());
  set_read_locks(F_UNLCK);
  EXPECT_EQ(value(blocked.get()), 20);
}

TEST_F(LoopNeverWaits, ForAnArgumentThatMakesAQuickStatementEndless) {
  open_with_users();
  ASSERT_TRUE(comes_to_run_in_place(count_to(2)));
  auto running = start_later(count_to(INT64_MAX));
  EXPECT_FALSE(running.done());
  running.cancel();
  EXPECT_TRUE(fails(running.get(), DbError::Cancelled));
}

TEST_F(LoopNeverWaits, ForManyRowsOrALongValue) {
  open_with_users();
  value(write(sql("UPDATE users SET name = hex(zeroblob(50000)) WHERE id = 9")));
  const auto leaves_the_loop = [&](const auto& quick, const auto& large) {
    // The first run fills the reader's cache, so that only the size can stop the next.
    value(fetch(large));
    EXPECT_TRUE(comes_to_run_in_place(quick)) << quick.sql();
    const std::uint64_t before = in_place();
    auto result = value(fetch(large));
    EXPECT_EQ(in_place(), before) << large.sql();
    return result;
  };
  const auto ids = [](int last) {
    return query_all<int>("SELECT id FROM users WHERE id <= $1", last);
  };
  EXPECT_EQ(leaves_the_loop(ids(2), ids(1000)).size(), 1000);

  const auto name = [](int id) {
    return query_one<std::string>("SELECT name FROM users WHERE id = $1", id);
  };
  EXPECT_EQ(leaves_the_loop(name(1), name(9)), std::string(100'000, '0'));

  const auto made = [](int size) {
    return query_one<std::string>("SELECT hex(zeroblob($1))", size);
  };
  EXPECT_EQ(leaves_the_loop(made(1), made(50'000)).size(), 100'000);

  const auto length = [](std::size_t size) {
    return query_one<int>("SELECT length($1)", std::string(size, 'a'));
  };
  EXPECT_EQ(leaves_the_loop(length(1), length(100'000)), 100'000);
}

TEST_F(LoopNeverWaits, ForOneStepWhoseCostHasNoBound) {
  open_with_users();
  for (const char* text :
       {"SELECT count(*) FROM users", "SELECT length(printf('%.*c', 3, 'x'))",
        "SELECT length(trim(name, 'u')) FROM users", "SELECT instr(name, 'r') FROM users"}) {
    EXPECT_FALSE(comes_to_run_in_place(query_one<int>(text))) << text;
  }
  EXPECT_TRUE(comes_to_run_in_place(query_one<int>("SELECT length(trim(name)) FROM users")));
}

}  // namespace
}  // namespace copool::test

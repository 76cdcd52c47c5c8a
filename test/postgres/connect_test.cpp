#include "postgres/pg_fixture.hpp"

#include <fstream>
#include <thread>

namespace copool::test {
namespace {

using ::testing::HasSubstr;
using ::testing::Not;

class PgConnecting : public PgTest {
 protected:
  // NOLINTBEGIN(concurrency-mt-unsafe): no connect is running, and nothing else reads them
  void set_variable(const char* name, const std::string& to) {
    ::setenv(name, to.c_str(), 1);
    variables_.push_back(name);
  }
  void TearDown() override {
    value(await(pool.close()));
    for (const char* name : variables_) ::unsetenv(name);
  }
  // NOLINTEND(concurrency-mt-unsafe)

  /// Takes the options as they are, even with an empty connection string.
  void open_exactly(const std::string& address) {
    pool = PgPool(io.get_executor(), {.primary = address, .max_size = 1, .logger = log.logger()});
    value(await(pool.open()));
  }

  const std::string folder = from_cluster("COPOOL_PG_DIR");

 private:
  std::vector<const char*> variables_;
};

TEST_F(PgConnecting, TheEnvironmentFillsInWhatTheStringLeavesOut) {
  set_variable("PGHOST", folder);
  set_variable("PGPORT", "6001");
  set_variable("PGUSER", "copool");
  set_variable("PGDATABASE", "postgres");
  set_variable("PGOPTIONS", "-c work_mem=9MB");
  const auto facts =
      "concat_ws(' ', current_setting('port'), current_setting('work_mem'), "
      "current_setting('client_encoding'))";
  open_exactly("");
  EXPECT_EQ(ask(facts), "6001 9MB UTF8");
  open_exactly("options='' sslmode=''");
  EXPECT_EQ(ask(facts), "6001 4MB UTF8");

  set_variable("PGCLIENTENCODING", "LATIN1");
  set_variable("PGTARGETSESSIONATTRS", "any");
  open_exactly("port=6002");
  EXPECT_EQ(ask(facts), "6002 9MB LATIN1");
}

TEST_F(PgConnecting, AServiceFileIsNotOverridden) {
  std::ofstream(dir / "services") << "[standby]\nhost=" << folder
                                  << "\nport=6002\nuser=copool\ndbname=postgres\n"
                                     "target_session_attrs=standby\nclient_encoding=LATIN1\n";
  set_variable("PGSERVICEFILE", (dir / "services").string());
  open_exactly("service=standby");
  EXPECT_EQ(ask("current_setting('port') || current_setting('client_encoding')"), "6002LATIN1");
}

TEST_F(PgConnecting, AStringThatOnlyLooksMistakenWorks) {
  admin(R"(CREATE DATABASE "a@b")");
  open_exactly("postgres://copool@:6001/a@b?host=" + folder);
  EXPECT_EQ(ask("current_database()"), "a@b");
  open_exactly(primary + R"( application_name='password=it\'s \\')");
  EXPECT_EQ(ask("current_setting('application_name')"), R"(password=it's \)");
  admin(R"(DROP DATABASE "a@b" WITH (FORCE))");
}

TEST_F(PgConnecting, AnErrorHasItsSqlstate) {
  const auto opened = await(make({.primary = primary + " dbname=absent"}).open());
  ASSERT_TRUE(fails(opened, DbError::Acquire, R"(FATAL: database "absent" does not exist)"));
  EXPECT_EQ(opened.error().sqlstate(), "3D000");
  EXPECT_THAT(opened.error().message(), Not(HasSubstr("LOCATION")));
}

TEST_F(PgConnecting, CallsWaitForTheConnectionsThatTheRoleAllows) {
  admin("CREATE ROLE rationed LOGIN CONNECTION LIMIT 3");
  pool = open({.primary = primary + " user=rationed", .max_size = 10});
  Latch proceed;
  const Closure held = [&](PgConnection& db) {
    proceed.wait();
    db.execute("SELECT 1");
  };
  std::vector<Task<Result<void>>> calls;
  while (calls.size() < 40) calls.push_back(start_write(held));
  run_until([&] { return log.text().contains("too many connections for role"); });
  proceed.open();
  for (auto& call : calls) EXPECT_TRUE(ok(call.get()));
  EXPECT_LE(pool.metrics().primary.total, 3);

  value(await(pool.close()));
  admin("ALTER ROLE rationed CONNECTION LIMIT 0");
  const auto opened = await(pool.open());
  ASSERT_TRUE(fails(opened, DbError::Acquire));
  EXPECT_EQ(opened.error().sqlstate(), "53300");
  admin("DROP ROLE rationed");
}

TEST_F(PgConnecting, ThePasswordIsAskedForAtEachConnectOffTheEventLoop) {
  admin("DROP ROLE IF EXISTS guarded; CREATE ROLE guarded LOGIN PASSWORD 'first'");
  std::string current = "first";
  const auto password = [&, loop = std::this_thread::get_id()] {
    EXPECT_NE(std::this_thread::get_id(), loop);
    return current.empty() ? throw std::runtime_error("the vault is shut") : current;
  };
  pool = open({.primary = primary + " user=guarded password=stale", .password = password});

  admin(R"(ALTER ROLE guarded PASSWORD 'it''s \ new')");
  current = "hunter2";
  const auto refused = await(pool.warm_up(2));
  ASSERT_TRUE(fails(refused, DbError::Acquire, "password authentication failed"));
  EXPECT_EQ(refused.error().sqlstate(), "28P01");
  current = "";
  EXPECT_TRUE(fails(await(pool.warm_up(2)), DbError::Acquire, "function threw: the vault is shut"));
  current = R"(it's \ new)";
  EXPECT_EQ(value(await(pool.warm_up(2))), 1);
  EXPECT_THAT(log.text(), Not(HasSubstr("hunter2")));
}

TEST_F(PgConnecting, AWriteThatMadeItselfReadOnlyKeepsItsConnection) {
  EXPECT_TRUE(
      fails(write(script("SET TRANSACTION READ ONLY; DELETE FROM t")), DbError::Sql, "read-o"));
  EXPECT_TRUE(ok(write(script("DELETE FROM t"))));
  EXPECT_EQ(pool.metrics().primary.total_created, 1);
}

}  // namespace
}  // namespace copool::test

#pragma once

#include "postgres/libpq.hpp"
#include "support/fixture.hpp"

#include <copool/postgres.hpp>

#include <cstdlib>

namespace copool::test {

/// A variable that cluster.sh sets.
inline std::string from_cluster(const char* name) {
  const char* const text = std::getenv(name);  // NOLINT(concurrency-mt-unsafe): nothing sets any
  if (text == nullptr) throw std::runtime_error("Run this under test/postgres/cluster.sh run");
  return text;
}

/// A connection that owes nothing to copool, to see what the server really holds.
class Observer {
 public:
  explicit Observer(const std::string& server) : connection_(PQconnectdb(server.c_str())) {
    detail::silence_notices(connection_.get());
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

  PgTest() {
    admin("DROP SCHEMA public CASCADE; CREATE SCHEMA public; CREATE TABLE t(id int PRIMARY KEY)");
  }

  PgPool make(PgPoolOptions options) {
    if (options.primary.empty()) options.primary = primary;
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
  std::string ask(const std::string& expression) {
    std::string answer;
    value(read([&](PgConnection& db) {
      answer = db.query_one<std::string>("SELECT (" + expression + ")::text");
    }));
    return answer;
  }
  std::string ids() const { return admin("SELECT string_agg(id::text, ',' ORDER BY id) FROM t"); }

  /// Runs the loop until this many sessions are waiting for `event`.
  void await_sessions(std::string_view event, int count) {
    const std::string sql =
        fmt::format("SELECT count(*) FROM pg_stat_activity WHERE wait_event = '{}'", event);
    run_until([&] { return admin(sql) == std::to_string(count); });
  }

  const std::string primary = from_cluster("COPOOL_PG_PRIMARY");
  const std::string replica = from_cluster("COPOOL_PG_REPLICA");
  Observer admin{primary};
  PgPool pool = open({.max_size = 1});
};

}  // namespace copool::test

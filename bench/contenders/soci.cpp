// SOCI's connection_pool. SOCI blocks, so it is used from thread pools as the fastest baseline is.

#include "contenders/load.hpp"

#include <soci/soci.h>
#include <soci/sqlite3/soci-sqlite3.h>

#include <deque>
#include <ranges>

namespace bench {
namespace {

/// A statement that is prepared once, with its parameter and columns bound once.
class Select {
 public:
  Select(soci::session& session, const std::string& sql)
      : statement_(
            (session.prepare << sql, soci::use(key_), soci::into(value_), soci::into(name_))) {}

  Rows run(std::int64_t key) {
    key_ = key;
    Rows rows;
    for (bool more = statement_.execute(true); more; more = statement_.fetch()) {
      rows.emplace_back(value_, std::move(name_));
    }
    return rows;
  }

 private:
  long long key_ = 0;
  long long value_ = 0;
  std::string name_;
  soci::statement statement_;
};

class Prepared {
 public:
  Prepared(soci::session& session, const Plan& plan)
      : read_(session, plan.read_sql),
        slow_(session, plan.slow_sql.empty() ? plan.read_sql : plan.slow_sql),
        write_((session.prepare << plan.write_sql, soci::use(key_))) {}

  Rows read(Query query, std::int64_t key) {
    return (query == Query::Slow ? slow_ : read_).run(key);
  }

  std::int64_t write(std::int64_t key) {
    key_ = key;
    write_.execute(true);
    return write_.get_affected_rows();
  }

 private:
  long long key_ = 0;
  Select read_;
  Select slow_;
  soci::statement write_;
};

class SociLane {
 public:
  SociLane(Loop& /*loop*/, const Plan& plan, const std::string& pragmas, std::size_t size)
      : pool_(size), threads_(size) {
    for (std::size_t i = 0; i < size; ++i) {
      soci::session& session = pool_.at(i);
      session.open(soci::sqlite3, fmt::format("db=\"{}\"", plan.database));
      for (const auto pragma : std::views::split(pragmas, ';')) {
        session << std::string(pragma.begin(), pragma.end());
      }
      statements_.emplace_back(session, plan);
    }
  }

  /// Leases by position, which finds the session's prepared statements.
  auto run(auto f) {
    return run_on(threads_, [this, f] {
      const Lease lease{pool_, pool_.lease()};
      return f(statements_[lease.position]);
    });
  }

 private:
  struct Lease {
    soci::connection_pool& pool;
    std::size_t position;
    ~Lease() { pool.give_back(position); }
  };

  soci::connection_pool pool_;
  std::deque<Prepared> statements_;
  asio::thread_pool threads_;
};

}  // namespace
}  // namespace bench

int main(int argc, char** argv) {
  using namespace bench;
  return child_main([&] {
    // SOCI cannot pass SQLITE_OPEN_NOMUTEX, which the others use; this has the same effect.
    sqlite_api::sqlite3_config(SQLITE_CONFIG_MULTITHREAD);
    const Plan plan = Plan::from_arguments({argv + 1, argv + argc});
    if (plan.tuned != 0) sqlite_api::sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0);
    Figures figures = measure<TwoLanes<SociLane>>(plan);
    figures["sqlite_version"] = sqlite_api::sqlite3_libversion_number();
    figures["sqlite_peak_bytes"] = static_cast<double>(sqlite_api::sqlite3_memory_highwater(0));
    return figures;
  });
}

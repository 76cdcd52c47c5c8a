#pragma once

#include "contenders/load.hpp"

#include <copool/sqlite/db_pool.hpp>

namespace bench {

enum class Style : std::uint8_t { OneStatement, Closure };

/// copool as a user gets it: default options, and SQL text passed with every call.
template <Style How>
class Copool {
 public:
  Copool(Loop& loop, const Plan& plan)
      : loop_(loop),
        plan_(plan),
        pool_(loop.executor(), {.readers = static_cast<std::size_t>(plan.readers),
                                .durability = plan.durable != 0 ? copool::Durability::Full
                                                                : copool::Durability::Normal}) {
    value_of(loop.start(pool_.open(plan.database)).get());
    if (pool_.journal_mode() != copool::JournalMode::Wal) {
      fail("{} is on a file system where copool does not use a WAL", plan.database);
    }
  }
  ~Copool() { loop_.start(pool_.close()).wait(); }

  auto read(Query query, std::int64_t key) {
    const std::string& sql = query == Query::Slow ? plan_.slow_sql : plan_.read_sql;
    if constexpr (How == Style::OneStatement) {
      return pool_.try_read(copool::query_all<Row>(sql, key));
    } else {
      return pool_.try_read(
          [&sql, key](copool::Connection& db) { return db.query_all<Row>(sql, key); });
    }
  }

  auto write(std::int64_t key) {
    if constexpr (How == Style::OneStatement) {
      return pool_.try_write(copool::execute(plan_.write_sql, key));
    } else {
      const auto insert = [this, key](copool::Connection& db) {
        return db.execute(plan_.write_sql, key);
      };
      return plan_.batched != 0 ? pool_.try_write_batched(insert) : pool_.try_write(insert);
    }
  }

  /// Totals that include the warm-up, and show which shortcuts the calls took.
  Figures counters() const {
    const copool::DbPoolMetrics metrics = pool_.metrics();
    return {{"inline_reads", static_cast<double>(metrics.inline_reads)},
            {"commits", static_cast<double>(metrics.commits)}};
  }

 private:
  Loop& loop_;
  const Plan& plan_;
  copool::DbPool pool_;
};

}  // namespace bench

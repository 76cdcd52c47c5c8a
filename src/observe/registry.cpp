#include <copool/observe/registry.hpp>

#include "core/log.hpp"
#include "core/stats/pool_registry.hpp"
#include "core/stats/routes.hpp"
#include "core/time.hpp"
#include "observe/labels.hpp"

#include <copool/core/detail/column_reader.hpp>

namespace copool {
namespace {

using detail::describe;
using detail::escape;
using detail::label;
using std::to_string;

/// Rows under a heading, in columns as wide as they need to be.
class Table {
 public:
  using Row = std::vector<std::string>;
  explicit Table(Row heading) : rows_{std::move(heading)} {}
  void add(Row row) { rows_.push_back(std::move(row)); }

  /// Nothing if it has no rows.
  void append_to(std::string& text) const {
    if (rows_.size() == 1) return;
    if (!text.empty()) text += '\n';
    std::vector<std::size_t> widths(rows_.front().size());
    for (const Row& row : rows_) {
      for (std::size_t i = 0; i < row.size(); ++i) widths[i] = std::max(widths[i], row[i].size());
    }
    for (const Row& row : rows_) {
      for (std::size_t i = 0; i < row.size(); ++i) {
        text += fmt::format("{:{}}  ", row[i], widths[i]);
      }
      text.erase(text.find_last_not_of(' ') + 1).push_back('\n');
    }
  }

 private:
  std::vector<Row> rows_;
};

std::string limit(Duration timeout) { return timeout == no_timeout ? "none" : describe(timeout); }

std::string p99(const Histogram& histogram) {
  if (histogram.count == 0) return "-";
  const Duration bound = histogram.quantile(0.99);
  return bound == no_timeout ? "> " + describe(Histogram::bounds.end()[-2]) : describe(bound);
}

/// The statements of all pools that have taken the most time.
Table costliest_statements(const std::vector<CallsInfo>& pools) {
  constexpr std::size_t shown = 10;
  using Entry = std::pair<const CallsInfo*, const StatementStats*>;
  std::vector<Entry> all;
  for (const CallsInfo& pool : pools) {
    for (const StatementStats& statement : pool.costliest) all.emplace_back(&pool, &statement);
  }
  std::ranges::sort(all, std::greater(), [](const Entry& one) { return one.second->total_time; });
  all.resize(std::min(shown, all.size()));

  Table table({"TOTAL TIME", "MAX TIME", "CALLS", "ERRORS", "ROWS", "FULL SCAN STEPS", "POOL",
               "FIRST SEEN AT", "STATEMENT"});
  for (const auto& [pool, stats] : all) {
    table.add({describe(stats->total_time), describe(stats->max_time), to_string(stats->calls),
               to_string(stats->errors), to_string(stats->rows), to_string(stats->full_scan_steps),
               escape(pool->name), describe(stats->first_seen_at),
               escape(detail::on_one_line(stats->sql))});
  }
  return table;
}

}  // namespace

Inventory Registry::inventory() { return detail::pool_registry::take(); }

std::vector<RouteReport> Registry::routes(std::optional<std::size_t> users) {
  std::vector<RouteReport> reports = detail::measured_routes();
  for (RouteReport& report : reports) {
    report.users = users.value_or(report.users);
    for (RouteDemand& demand : report.pools) {
      demand.headroom = headroom(demand.pool_size, demand.connections_per_request, report.users);
      report.headroom = std::min(report.headroom.value_or(demand.headroom), demand.headroom);
    }
  }
  return reports;
}

void Registry::forget_routes() { detail::forget_routes(); }

std::string Registry::table(std::optional<std::size_t> users) {
  const Inventory all = inventory();
  Table pools({"POOL", "KIND", "SIZE", "IN USE", "WAITING", "TIMEOUT", "TIMEOUTS", "WAIT P99",
               "HOLD P99", "MADE AT"});
  for (const PoolInfo& pool : all.pools) {
    const PoolMetrics& now = pool.metrics;
    pools.add({escape(pool.name), std::string(label(pool.kind)), to_string(pool.size),
               to_string(now.in_use), to_string(now.waiters), limit(pool.checkout_timeout),
               to_string(now.total_timeouts), p99(now.wait_time), p99(now.hold_time),
               describe(pool.made_at)});
  }
  Table databases({"DATABASE", "STATE", "COMMITS", "SHARED SYNCS", "WAL BYTES"});
  for (const DatabaseInfo& db : all.databases) {
    databases.add({escape(db.name),
                   db.corrupt ? "corrupt"
                   : db.open  ? "open"
                              : "closed",
                   to_string(db.commits), to_string(db.syncs), to_string(db.wal_bytes)});
  }
  Table breakers({"BREAKER", "STATE", "FAILURES TO OPEN", "OPEN FOR", "MADE AT"});
  for (const BreakerInfo& breaker : all.breakers) {
    breakers.add({escape(breaker.name), std::string(label(breaker.state)),
                  to_string(breaker.failure_threshold), limit(breaker.open_for),
                  describe(breaker.made_at)});
  }
  Table demands({"ROUTE", "REQUESTS", "POOL", "SIZE", "PER REQUEST", "USERS", "HEADROOM"});
  Table doubles({"DOUBLE CHECKOUT IN", "HOLDS", "FROM", "ASKS FOR", "AT"});
  for (const RouteReport& route : routes(users)) {
    for (const RouteDemand& demand : route.pools) {
      demands.add({escape(route.route), to_string(route.requests), escape(demand.pool),
                   to_string(demand.pool_size), to_string(demand.connections_per_request),
                   to_string(route.users), to_string(demand.headroom)});
    }
    if (const auto& twice = route.double_checkout) {
      doubles.add({escape(route.route), escape(twice->first_pool), describe(twice->first),
                   escape(twice->second_pool), describe(twice->second)});
    }
  }

  Table statements = costliest_statements(all.calls);

  std::string text;
  for (const Table* each : {&pools, &databases, &statements, &breakers, &demands, &doubles}) {
    each->append_to(text);
  }
  return text;
}

}  // namespace copool

#include <copool/observe/registry.hpp>

#include "observe/labels.hpp"

#include <spdlog/fmt/fmt.h>

#include <functional>
#include <set>

namespace copool {
namespace {

double seconds(Duration duration) { return std::chrono::duration<double>(duration).count(); }

/// The metric families of one kind of thing, each with one series for each item.
template <class Item>
class Families {
 public:
  /// `labels(item)` returns the text between the braces, and ends with the item's name in quotes.
  template <class F>
  Families(std::string& text, const std::vector<Item>& items, F labels) : text_(text) {
    // Two series must not have the same labels, and two pools may well have the same name.
    std::set<std::string> taken;
    for (const Item& item : items) {
      const std::string own = labels(item);
      std::string unique = own;
      for (int n = 2; !taken.insert(unique).second; ++n) {
        unique = fmt::format("{} #{}\"", own.substr(0, own.size() - 1), n);
      }
      series_.emplace_back(std::move(unique), &item);
    }
  }

  template <class F>
  void gauge(std::string_view name, std::string_view help, F value) {
    simple(name, "gauge", help, value);
  }
  template <class F>
  void counter(std::string_view name, std::string_view help, F value) {
    simple(name, "counter", help, value);
  }

  /// A counter with a series for each kind of error.
  void errors(std::string_view name, std::string_view help) {
    heading(name, "counter", help);
    for (const auto& [labels, item] : series_) {
      for (const auto& [kind, count] : item->errors) {
        text_ += fmt::format("copool_{}{{{},error=\"{}\"}} {}\n", name, labels, kind, count);
      }
    }
  }

  void histogram(std::string_view name, std::string_view help, Histogram PoolMetrics::* which) {
    heading(name, "histogram", help);
    for (const auto& [labels, item] : series_) {
      const Histogram& samples = item->metrics.*which;
      std::uint64_t seen = 0;
      for (std::size_t i = 0; i < samples.buckets.size(); ++i) {
        const Duration bound = Histogram::bounds[i];
        seen += samples.buckets[i];
        text_ += fmt::format("copool_{}_bucket{{{},le=\"{}\"}} {}\n", name, labels,
                             bound == no_timeout ? "+Inf" : fmt::to_string(seconds(bound)), seen);
      }
      text_ += fmt::format("copool_{0}_sum{{{1}}} {2}\ncopool_{0}_count{{{1}}} {3}\n", name, labels,
                           seconds(samples.sum), seen);
    }
  }

 private:
  void heading(std::string_view name, std::string_view type, std::string_view help) {
    if (series_.empty()) return;
    text_ += fmt::format("# HELP copool_{0} {1}\n# TYPE copool_{0} {2}\n", name, help, type);
  }

  void simple(std::string_view name, std::string_view type, std::string_view help,
              const std::function<double(const Item&)>& value) {
    heading(name, type, help);
    for (const auto& [labels, item] : series_) {
      text_ += fmt::format("copool_{}{{{}}} {}\n", name, labels, value(*item));
    }
  }

  std::string& text_;
  std::vector<std::pair<std::string, const Item*>> series_;
};

std::string named(std::string_view label, std::string_view name) {
  return fmt::format("{}=\"{}\"", label, detail::escape(name));
}

auto metric(auto PoolMetrics::* which) {
  return [which](const PoolInfo& pool) { return static_cast<double>(pool.metrics.*which); };
}

void add_pools(std::string& text, const std::vector<PoolInfo>& pools) {
  Families out(text, pools, [](const PoolInfo& pool) {
    return named("kind", detail::label(pool.kind)) + ',' + named("pool", pool.name);
  });
  out.gauge("connections_max", "The most connections or permits that the pool can have.",
            &PoolInfo::size);
  out.gauge("connections_open", "Open connections.", metric(&PoolMetrics::total));
  out.gauge("connections_in_use", "Connections that are checked out.",
            metric(&PoolMetrics::in_use));
  out.gauge("waiters", "Calls that wait for a connection.", metric(&PoolMetrics::waiters));
  out.counter("checkouts_total", "Connections checked out.", metric(&PoolMetrics::total_checkouts));
  out.counter("timeouts_total", "Calls that timed out.", metric(&PoolMetrics::total_timeouts));
  out.counter("connects_total", "Connections opened.", metric(&PoolMetrics::total_created));
  out.counter("disconnects_total", "Connections closed.", metric(&PoolMetrics::total_destroyed));
  out.histogram("wait_seconds", "Time until a call had a connection.", &PoolMetrics::wait_time);
  out.histogram("hold_seconds", "Time for which it kept the connection.", &PoolMetrics::hold_time);
}

void add_databases(std::string& text, const std::vector<DatabaseInfo>& databases) {
  Families out(text, databases, [](const DatabaseInfo& db) { return named("pool", db.name); });
  out.gauge("sqlite_open", "Whether the database is open.", &DatabaseInfo::open);
  out.gauge("sqlite_corrupt", "Whether calls are refused as corrupt.", &DatabaseInfo::corrupt);
  out.gauge("sqlite_wal_bytes", "The part of the WAL that is in use.", &DatabaseInfo::wal_bytes);
  out.counter("sqlite_commits_total", "Write transactions committed.", &DatabaseInfo::commits);
  out.counter("sqlite_syncs_total", "Syncs of the WAL that the pool made.", &DatabaseInfo::syncs);
  out.gauge(
      "sqlite_commits_per_sync", "Commits for each of those syncs so far; 0 without any.",
      [](const DatabaseInfo& db) {
        return db.syncs == 0 ? 0 : static_cast<double>(db.commits) / static_cast<double>(db.syncs);
      });
}

void add_calls(std::string& text, const std::vector<CallsInfo>& pools) {
  Families(text, pools, [](const CallsInfo& pool) {
    return named("pool", pool.name);
  }).errors("errors_total", "Reads and writes that failed, by the kind of error.");
}

void add_breakers(std::string& text, const std::vector<BreakerInfo>& breakers) {
  Families out(text, breakers, [](const BreakerInfo& each) { return named("breaker", each.name); });
  out.gauge("breaker_state", "0 closed, 1 open, 2 half open.",
            [](const BreakerInfo& each) { return static_cast<int>(each.state); });
}

void add_routes(std::string& text, std::vector<RouteReport> routes) {
  const auto labels = [](const RouteReport& each) { return named("route", each.route); };
  Families out(text, routes, labels);
  out.counter("route_requests_total", "Requests that have begun.", &RouteReport::requests);
  out.gauge("route_double_checkout", "Whether a request asked for a connection while it held one.",
            [](const RouteReport& each) { return each.double_checkout.has_value(); });

  std::erase_if(routes, [](const RouteReport& each) { return !each.headroom; });
  Families(text, routes, labels)
      .gauge("route_headroom",
             "Requests beyond its peak that the route's tightest pool has room for.",
             [](const RouteReport& each) { return static_cast<double>(*each.headroom); });
}

}  // namespace

std::string Registry::prometheus() {
  const Inventory all = inventory();
  std::string text;
  add_pools(text, all.pools);
  add_databases(text, all.databases);
  add_calls(text, all.calls);
  add_breakers(text, all.breakers);
  add_routes(text, routes());
  return text;
}

}  // namespace copool

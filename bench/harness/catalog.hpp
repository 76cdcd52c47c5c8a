#pragma once

// The workloads, contenders and probes that the harness knows.

#include <array>
#include <cstdint>
#include <string_view>

namespace bench {

inline constexpr int item_count = 20'000;

/// The contents follow from the ids, so that `check_rows` can verify every read.
inline constexpr std::string_view schema_sql = R"(
  CREATE TABLE owners(id INTEGER PRIMARY KEY, name TEXT NOT NULL);
  CREATE TABLE items(id INTEGER PRIMARY KEY, owner INTEGER NOT NULL REFERENCES owners,
                     value INTEGER NOT NULL, name TEXT NOT NULL);
  CREATE TABLE events(id INTEGER PRIMARY KEY, item INTEGER NOT NULL, note TEXT NOT NULL);
  WITH RECURSIVE n(id) AS (SELECT 0 UNION ALL SELECT id + 1 FROM n LIMIT 1000)
    INSERT INTO owners SELECT id, printf('owner-%018d', id) FROM n;
  WITH RECURSIVE n(id) AS (SELECT 0 UNION ALL SELECT id + 1 FROM n LIMIT {})
    INSERT INTO items SELECT id, id * 371 % 1000, id * 7 + 3, printf('item-%019d', id) FROM n;
  ANALYZE)";

inline constexpr std::string_view point_sql = "SELECT value, name FROM items WHERE id = ?";
inline constexpr std::string_view scan_sql =
    "SELECT value, name FROM items WHERE id >= ? ORDER BY id LIMIT 100";
inline constexpr std::string_view join_sql =
    "SELECT items.value, owners.name FROM items JOIN owners ON owners.id = items.owner "
    "WHERE items.id >= ? ORDER BY items.id LIMIT 10";
inline constexpr std::string_view slow_sql =
    "SELECT value, name FROM items WHERE id = ? AND "
    "(SELECT sum(a.value % (b.id + 1)) FROM owners b CROSS JOIN items a WHERE b.id < 10) > 0";
inline constexpr std::string_view write_sql =
    "INSERT INTO events(item, note) VALUES (?, 'one row of about forty bytes in all')";

/// What copool sets by default, for the peers.
inline constexpr std::string_view reader_pragmas =
    "PRAGMA busy_timeout = 5000; PRAGMA foreign_keys = ON; PRAGMA cache_size = 1000; "
    "PRAGMA query_only = ON";
inline constexpr std::string_view writer_pragmas =
    "PRAGMA busy_timeout = 5000; PRAGMA foreign_keys = ON; PRAGMA cache_size = 500; "
    "PRAGMA synchronous = {}";

struct Workload {
  std::string_view name;
  std::string_view title;
  std::string_view read_sql = point_sql;
  int rows = 1;
  int write_percent = 0;
  bool durable = true;
  bool batched = false;
  bool beside_slow_read = false;
};

inline constexpr std::array workloads{
    Workload{.name = "point", .title = "Point reads"},
    Workload{.name = "scan", .title = "100-row scans", .read_sql = scan_sql, .rows = 100},
    Workload{.name = "join", .title = "10-row joins", .read_sql = join_sql, .rows = 10},
    Workload{.name = "mixed", .title = "90% reads, 10% durable writes", .write_percent = 10},
    Workload{.name = "write", .title = "Durable writes", .write_percent = 100},
    Workload{.name = "write-normal",
             .title = "Writes that are not durable",
             .write_percent = 100,
             .durable = false},
    Workload{.name = "batched",
             .title = "Durable batched writes",
             .write_percent = 100,
             .batched = true},
    Workload{.name = "slow", .title = "Point reads beside a slow read", .beside_slow_read = true},
};

enum class Part : std::uint8_t { Subject, Baseline, Peer, Limit };

struct Contender {
  std::string_view name;
  std::string_view title;
  Part part;
  std::string_view program = {};  ///< Beside the harness; empty if it is built in.
  bool has_loop = true;

  constexpr bool is_peer() const { return part == Part::Baseline || part == Part::Peer; }
};

inline constexpr std::array contenders{
    Contender{"copool", "copool::DbPool with its default options", Part::Subject},
    Contender{"asio-channel", "a channel of connections, co_spawn on a thread_pool",
              Part::Baseline},
    Contender{"asio-local", "a thread_pool with thread_local connections", Part::Baseline},
    Contender{"soci", "SOCI's connection_pool on a thread_pool", Part::Peer, "peer_soci"},
    Contender{"rust", "tokio, r2d2 and rusqlite", Part::Peer, "peer_rust"},
    Contender{"go", "database/sql and go-sqlite3", Part::Peer, "peer_go", false},
    Contender{"bare", "SQLite on one thread, a transaction a call", Part::Limit, {}, false},
    Contender{"bare-1txn", "SQLite on one thread, all in one transaction", Part::Limit, {}, false},
};

/// A figure of copool's that has no peer.
struct Probe {
  std::string_view name;
  std::string_view title;
  int every = 1;  ///< It runs in one of this many repeats.
};

inline constexpr std::array probes{
    Probe{"allocations", "heap allocations a call"},
    Probe{"idle", "CPU used by an idle pool"},
    Probe{"waiters", "memory and time a call with 100,000 waiters"},
    Probe{"databases", "threads and descriptors of 1,000 open databases", 3},
    Probe{"migrations", "opening a million-row database that has had 500 migrations", 3},
    Probe{"snapshot", "a snapshot under steady writes, against the sqlite3 shell's .backup", 3},
};

}  // namespace bench

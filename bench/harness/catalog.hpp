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

/// The small database fits in each reader's cache. The large one fits only in the operating
/// system's, and is cold when the harness keeps it out of that too.
enum class Data : std::uint8_t { Small, Large, Cold };

struct Workload {
  std::string_view name;
  std::string_view title;
  std::string_view read_sql = point_sql;
  int rows = 1;
  int write_percent = 0;
  bool durable = true;
  bool batched = false;
  bool beside_slow_read = false;
  Data data = Data::Small;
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
    Workload{.name = "point-large", .title = "Point reads, large database", .data = Data::Large},
    Workload{.name = "point-cold", .title = "Point reads, cold file", .data = Data::Cold},
    Workload{.name = "scan-cold",
             .title = "100-row scans, cold file",
             .read_sql = scan_sql,
             .rows = 100,
             .data = Data::Cold},
    Workload{.name = "join-cold",
             .title = "10-row joins, cold file",
             .read_sql = join_sql,
             .rows = 10,
             .data = Data::Cold},
};

enum class Part : std::uint8_t {
  Statement,
  Closure,
  Peer,
  BatchingPeer,
  Direct,  ///< It blocks the event loop, so it is no peer.
  Limit,   ///< It has neither a loop nor concurrent callers.
};

struct Contender {
  std::string_view name;
  std::string_view title;
  Part part;
  std::string_view program = {};  ///< Beside the harness; empty if it is built in.
  bool has_loop = true;

  constexpr bool is_copool() const { return part == Part::Statement || part == Part::Closure; }
  constexpr bool is_peer() const { return part == Part::Peer || part == Part::BatchingPeer; }

  /// False where it cannot do the work, or would only repeat another contender.
  constexpr bool runs(const Workload& workload) const {
    if (part == Part::BatchingPeer) return workload.write_percent > 0;
    return part != Part::Limit || !workload.beside_slow_read;
  }
};

inline constexpr std::array contenders{
    Contender{"copool-statement", "copool::DbPool with one-statement calls", Part::Statement},
    Contender{"copool", "copool::DbPool with closures", Part::Closure},
    Contender{"asio-channel", "a channel of connections, co_spawn on a thread_pool", Part::Peer},
    Contender{"asio-local", "a thread_pool with thread_local connections", Part::Peer},
    Contender{"asio-batch", "asio-local with a writer that batches by hand", Part::BatchingPeer},
    Contender{"soci", "SOCI's connection_pool on a thread_pool", Part::Peer, "peer_soci"},
    Contender{"rust", "tokio, r2d2 and rusqlite", Part::Peer, "peer_rust"},
    Contender{"go", "database/sql and go-sqlite3", Part::Peer, "peer_go", false},
    Contender{"direct", "SQLite called directly on the event loop", Part::Direct},
    Contender{"bare", "SQLite on one thread, a transaction a call", Part::Limit, {}, false},
    Contender{"bare-1txn", "SQLite on one thread, all in one transaction", Part::Limit, {}, false},
};

/// A cell of the default run. It has one loop thread.
struct PublishedCell {
  std::string_view name;
  std::string_view workload;
  int callers = 0;
  bool all_peers = false;
  std::string_view contenders = "copool-statement,copool";  ///< Besides those peers.
};

inline constexpr std::array published_cells{
    PublishedCell{"point-1", "point", 1, true, "copool-statement,copool,direct,bare-1txn"},
    PublishedCell{"point-8", "point", 8, true, "copool-statement,copool,bare-1txn"},
    PublishedCell{"point-64", "point", 64, true, "copool-statement,copool,direct,bare-1txn"},
    PublishedCell{"point-1024", "point", 1024, true, "copool-statement,copool,bare-1txn"},
    PublishedCell{"point-large-64", "point-large", 64, true},
    PublishedCell{"point-cold-64", "point-cold", 64, false, "copool-statement,copool,direct"},
    PublishedCell{"mixed-64", "mixed", 64, true},
    PublishedCell{"write-1", "write", 1, true},
    PublishedCell{"write-64", "write", 64, true},
    PublishedCell{"batched-64", "batched", 64, false, "copool,asio-batch"},
    PublishedCell{"scan-64", "scan", 64},
    PublishedCell{"scan-cold-64", "scan-cold", 64},
    PublishedCell{"join-64", "join", 64},
    PublishedCell{"join-cold-64", "join-cold", 64},
};

/// A figure of copool's that has no peer.
struct Probe {
  std::string_view name;
  std::string_view title;
  int every = 1;  ///< It runs in one of this many repeats.
};

inline constexpr std::array probes{
    Probe{"server", "the example server's read route, under wrk on loopback"},
    Probe{"allocations", "heap allocations a call"},
    Probe{"idle", "CPU used by an idle pool"},
    Probe{"waiters", "memory and time a call with 100,000 waiters"},
    Probe{"databases", "threads and descriptors of 1,000 open databases", 3},
    Probe{"migrations", "opening a million-row database that has had 500 migrations", 3},
    Probe{"snapshot", "a snapshot under steady writes, against the sqlite3 shell's .backup", 3},
};

}  // namespace bench

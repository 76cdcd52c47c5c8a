#pragma once

#include <copool/core/call_event.hpp>
#include <copool/core/call_options.hpp>
#include <copool/core/detail/callback.hpp>
#include <copool/sqlite/migration.hpp>

#include <boost/asio/any_io_executor.hpp>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <tuple>
#include <vector>

namespace spdlog {
class logger;
}

namespace copool {

namespace detail {
struct OperationContext;
}

enum class JournalMode : std::uint8_t {
  Unknown,  ///< Reported by a pool that is not open.
  Auto,     ///< As an option: `Wal` on a local file system, else `Delete`.
  Wal,
  Delete,
  Memory,  ///< Reported for ":memory:".
};

enum class Durability : std::uint8_t {
  Full,    ///< A write is on disk before it is acknowledged.
  Normal,  ///< A power cut may lose the last commits, but does not damage the file.
};

/// What a read does in `Delete` mode while a write waits or runs.
enum class ReadGate : std::uint8_t { Reject, Wait };

/// Whether one sync of the WAL may serve many commits.
enum class SharedSync : std::uint8_t {
  Auto,  ///< Where it is known to be safe.
  On,    ///< Also on a VFS that copool does not know.
  Off,
};

/// Who moves commits from the WAL into the database file.
enum class Checkpoints : std::uint8_t {
  Automatic,  ///< The pool does.
  External,   ///< A replication tool such as Litestream does, and the pool never does.
};

enum class Role : std::uint8_t { Reader, Writer };

/// With GCC 12, never write these as a temporary in a statement that has a `co_await`.
struct DbPoolOptions {
  /// The most readers, opened as needed. There is always one writer.
  std::size_t readers = 3;
  JournalMode journal = JournalMode::Auto;
  Durability durability = Durability::Full;

  /// How long a call may wait for a connection. Zero means do not wait.
  Duration checkout_timeout = std::chrono::seconds(10);
  /// How long a closure may run.
  Duration run_timeout = std::chrono::seconds(15);
  /// How long a statement waits for another process's lock.
  Duration busy_timeout = std::chrono::seconds(5);
  /// With this many calls waiting, the next gets `Overloaded`.
  std::size_t max_waiters = 100'000;

  int reader_cache_pages = 1000;
  int writer_cache_pages = 500;
  /// How often the query planner's statistics are refreshed; `no_timeout` for never.
  Duration optimize_interval = std::chrono::hours(1);
  ReadGate read_gate = ReadGate::Reject;

  /// Runs on every new connection, on its blocking thread, perhaps on several at once. It is the
  /// place for functions, collations, ATTACH and lasting pragmas. It is a
  /// `std::function<void(Connection&, Role)>`.
  detail::Callback<Connection&, Role> on_connect = nullptr;
  /// Where closures run, such as an `asio::thread_pool`'s executor. Empty: the pool's own threads.
  boost::asio::any_io_executor blocking_executor = nullptr;
  /// Applied at `open` and at every reopen, reset and restore, before any call runs.
  std::vector<Migration> migrations = {};

  /// The name of a registered VFS. Empty: SQLite's default.
  std::string vfs = {};
  SharedSync shared_sync = SharedSync::Auto;
  bool read_only = false;
  /// Whether `open` may create a missing file.
  bool create = true;
  bool foreign_keys = true;
  /// Takes no file locks. Only for a mount that has none, and a file that one pool alone uses.
  bool no_lock = false;

  /// The pool's name in logs and metrics. Empty: the file's name.
  std::string name = {};
  /// Null: spdlog's default logger.
  std::shared_ptr<spdlog::logger> logger = nullptr;
  /// A call that holds a connection for longer is logged, with the caller's file and line.
  Duration slow_call = std::chrono::milliseconds(500);

  /// How long a connection's thread polls for its next call, and the event loop for a quick result,
  /// before sleeping. Each does so only while that has been paying off. Zero: never.
  Duration spin = std::chrono::microseconds(100);

  /// Makes an error of input that is almost always a mistake, such as a misspelt name in double
  /// quotes, and rolls back a closure that returns an error of its own type. Otherwise each is
  /// logged once. Turn it on in new programs.
  bool strict = false;

  /// What to do when the database's history differs from `migrations`.
  MigrationRules migration_rules = {};

  /// The most streams that have a connection at once. Others wait, up to `checkout_timeout`.
  std::size_t max_streams = 8;
  /// A stream fails if it goes this long without a `next`.
  Duration stream_idle_timeout = std::chrono::seconds(30);

  /// Lets a quick one-statement read run on the caller's thread, when it need not wait.
  bool inline_reads = true;
  /// Fails a statement that steps through more rows than this without an index. It is meant for
  /// test suites.
  std::optional<std::uint64_t> full_scan_limit = std::nullopt;
  /// Runs on the caller's executor as each read or write ends, so it must be quick. It is a
  /// `std::function<void(const CallEvent&)>`.
  detail::Callback<const CallEvent&> on_call = nullptr;
  Checkpoints checkpoints = Checkpoints::Automatic;
};

/// Turns off SQLite's memory statistics, whose process-wide lock makes readers take turns. That
/// also disables its heap limits. Call it first in `main`, before any thread uses SQLite. It
/// returns false, and does nothing, if SQLite is already initialised.
bool tune_sqlite() noexcept;

/// How far a copy has got, in pages.
struct Progress {
  std::int64_t done = 0;
  std::int64_t total = 0;
};

/// Refers to a named `void(Progress)` callable, which must outlive the operation.
class ProgressRef {
 public:
  ProgressRef() = default;
  template <std::invocable<Progress> F>
    requires std::is_object_v<F> && (!std::same_as<std::remove_const_t<F>, ProgressRef>)
  ProgressRef(F& callback)
      : target_(const_cast<std::remove_const_t<F>*>(std::addressof(callback))),
        call_([](void* target, Progress progress) {
          return detail::invoke_for_error(*static_cast<F*>(target), progress);
        }) {}

  void operator()(Progress progress) const { std::ignore = run(progress); }

 private:
  friend detail::OperationContext;

  Result<void> run(Progress progress) const {
    return call_ != nullptr ? call_(target_, progress) : Result<void>();
  }

  void* target_ = nullptr;
  Result<void> (*call_)(void*, Progress) = nullptr;
};

/// Settings for a long operation, such as a backup or a restore.
struct OperationOptions {
  /// For the whole operation, waiting included.
  Duration timeout = no_timeout;
  /// Called on a blocking thread as pages are copied. If it throws, the operation fails.
  ProgressRef progress = {};
  /// Lets a restore use a file with a fault that SQL can repair, such as an index that needs
  /// REINDEX or a row that breaks a constraint. The fault is logged. Damage is still refused.
  bool allow_repairable_faults = false;
};

static_assert(std::is_trivially_destructible_v<OperationOptions>);

}  // namespace copool

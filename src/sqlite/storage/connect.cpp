#include "sqlite/storage/connect.hpp"

#include "migrations/step.hpp"
#include "sqlite/files/mounts.hpp"

#include <unistd.h>

#include <thread>

namespace copool::detail {
namespace {

std::string current_mode(Session& session) {
  return session.sql().query_one<std::string>("PRAGMA main.journal_mode");
}

/// SQLite does not call the busy handler for every lock that a change of mode needs.
std::string set_mode(Session& session, std::string_view mode, Duration busy_timeout) {
  const auto start = std::chrono::steady_clock::now();
  while (true) {
    Result<std::string> now_in = attempt([&] {
      return session.sql().query_one<std::string>(
          fmt::format("PRAGMA main.journal_mode = {}", mode));
    });
    if (now_in || now_in.error().kind() != DbError::Busy ||
        std::chrono::steady_clock::now() - start >= busy_timeout) {
      return or_throw(std::move(now_in));
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
}

std::string_view likely_cause(const fs::path& file, bool for_writing) {
  using files::allows;
  std::error_code ignored;
  const fs::path folder = file.parent_path();
  if (fs::is_directory(file, ignored)) return "it is a folder";
  if (!fs::is_directory(folder, ignored)) return "its folder does not exist, or cannot be entered";
  const bool found = allows(file, F_OK);
  if (found && !allows(file, R_OK)) return "there is no permission to read it";
  if (found && for_writing && !allows(file, W_OK)) return "it is read-only";
  if (!found && !for_writing) return "it does not exist";
  if (!allows(folder, W_OK)) return "its folder is read-only, and SQLite needs to make files there";
  return found ? "" : "it does not exist";
}

}  // namespace

void validate(const DbPoolOptions& options) {
  const auto require = [](bool holds, std::string_view name, std::string_view rule) {
    if (!holds) raise(DbError::Other, "the option {} {}", name, rule);
  };
  constexpr Duration zero{};
  require(options.readers >= 1 && options.readers <= most_readers, "readers",
          fmt::format("must be from 1 to {}", most_readers));
  require(options.journal == JournalMode::Auto || options.journal == JournalMode::Wal ||
              options.journal == JournalMode::Delete,
          "journal", "must be Auto, Wal or Delete");
  require(options.checkout_timeout >= zero, "checkout_timeout", "must not be negative");
  require(options.run_timeout > zero, "run_timeout", "must be positive, or no_timeout");
  require(options.busy_timeout >= zero, "busy_timeout", "must not be negative");
  require(options.reader_cache_pages > 0, "reader_cache_pages", "must be positive");
  require(options.writer_cache_pages > 0, "writer_cache_pages", "must be positive");
  require(options.optimize_interval > zero, "optimize_interval", "must be positive, or no_timeout");
  require(options.max_streams >= 1, "max_streams", "must be at least 1");
  require(options.stream_idle_timeout > zero, "stream_idle_timeout",
          "must be positive, or no_timeout");
  require(options.slow_call >= zero, "slow_call", "must not be negative");
  require(options.spin >= zero && options.spin <= std::chrono::microseconds(500), "spin",
          "must be from 0 to 500 microseconds");
  require(options.vfs.empty() || sqlite3_vfs_find(options.vfs.c_str()) != nullptr, "vfs",
          fmt::format("names \"{}\", which is not registered", options.vfs));
  require(!options.no_lock || options.journal != JournalMode::Wal, "no_lock",
          "cannot be used with a WAL, which needs locks");
  require(options.checkpoints != Checkpoints::External ||
              (options.journal != JournalMode::Delete && !options.no_lock),
          "checkpoints", "cannot be External without a WAL, which journal and no_lock rule out");
  if (sqlite3_threadsafe() == 0) raise(DbError::Other, "this SQLite was built without threads");
  check_migrations(options.migrations, options.migration_rules, DatabaseKind::Sqlite);
}

OpenParameters parameters_for(const DbPoolOptions& options, fs::path file, int flags) {
  OpenParameters target{std::move(file), flags, options.vfs, "", options.busy_timeout};
  if (options.no_lock) {
    // Unlike the parameter, SQLite's lockless VFS can still take a file out of WAL mode.
    (options.vfs.empty() ? target.vfs : target.query) =
        options.vfs.empty() ? "unix-none" : "nolock=1";
  }
  return target;
}

void configure(Session& session, const PoolContext& context, Role role) {
  const DbPoolOptions& options = context.options;
  session.mistakes().set_strictness(context.strictness);
  const bool writer = role == Role::Writer;
  if (writer && options.no_lock && !options.read_only) {
    // Without shared memory, a file that was left in WAL mode opens in exclusive mode only.
    session.run_script(
        "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = DELETE; "
        "PRAGMA locking_mode = NORMAL");
  }
  session.run_script(fmt::format("PRAGMA foreign_keys = {:d}; PRAGMA cache_size = {}",
                                 options.foreign_keys,
                                 writer ? options.writer_cache_pages : options.reader_cache_pages));
  if (options.on_connect) {
    constexpr std::string_view name = "on_connect";
    const Result<void> done =
        session.run_closure(SqlSource::Setup, {.name = name}, [&](Connection& db) {
          context.strictness.check_callback(options.on_connect.run(db, role), name);
        });
    if (!done) throw SqlError(done.error().with_context("on_connect failed"));
  }
  if (!writer || options.read_only) session.run_script("PRAGMA query_only = ON");
}

JournalMode choose_journal_mode(Session& writer, const DbPoolOptions& options, bool mounted_alone) {
  std::string mode = current_mode(writer);
  if (!options.read_only) {
    const bool wal = options.journal == JournalMode::Auto
                         ? !options.no_lock && !mounted_alone &&
                               supports_wal(sqlite3_db_filename(writer.handle(), "main"))
                         : options.journal == JournalMode::Wal;
    const std::string_view wanted = wal ? "wal" : "delete";
    if (mode != wanted) set_mode(writer, wanted, options.busy_timeout);
    warm_up(writer);
    mode = current_mode(writer);
  }
  return mode == "wal" ? JournalMode::Wal : JournalMode::Delete;
}

void warm_up(Session& session) { session.run_script("SELECT 1 FROM main.sqlite_schema LIMIT 1"); }

DbError explain_open_failure(const DbError& error, const fs::path& file, bool for_writing) {
  switch (error.kind()) {
    case DbError::Corrupt:
    case DbError::Busy:
    case DbError::Timeout:
    case DbError::Cancelled:
    case DbError::Closed: return error;
    default: break;
  }
  std::string context = "cannot open " + file.native();
  const int code = primary(error.sqlite_code());
  if (code == SQLITE_CANTOPEN || code == SQLITE_READONLY || code == SQLITE_IOERR) {
    if (const std::string_view cause = likely_cause(file, for_writing); !cause.empty()) {
      context += fmt::format(": {}", cause);
    }
  }
  return error.with_kind(DbError::Acquire).with_context(context);
}

}  // namespace copool::detail

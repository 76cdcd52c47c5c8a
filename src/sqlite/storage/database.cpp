#include "sqlite/storage/database.hpp"

#include "sqlite/connection/sql_text.hpp"
#include "sqlite/files/mounts.hpp"
#include "sqlite/storage/connect.hpp"
#include "sqlite/storage/migrate.hpp"

#include <limits>
#include <thread>
#include <utility>

namespace copool::detail {
namespace {

fs::path current_folder() {
  std::error_code deleted;
  return fs::current_path(deleted);
}

/// The setting under which SQLite by itself gives `durability`.
std::string_view synchronous_for(Durability durability, bool wal) {
  // With a rollback journal, FULL leaves the journal's removal unsynced, and NORMAL risks damage.
  if (durability == Durability::Full) return wal ? "FULL" : "EXTRA";
  return wal ? "NORMAL" : "FULL";
}

}  // namespace

Database::Database(PoolContext& context, const fs::path& path, const StopFlag& stop,
                   const std::function<void(Session&)>& fill)
    : context_(context),
      path_(path == memory_name ? path : files::locate(path)),
      opened_in_(current_folder()),
      sync_fault_(context.log),
      checkpointer_(sync_fault_, context),
      slots_(first_reader_id + context.options.readers) {
  try {
    // A process that was killed may have left commits that are not on disk yet.
    std::error_code missing;
    const bool found_wal = fs::file_size(files::sidecar(path_, "-wal"), missing) > 0 && !missing;
    const Result<void> opened =
        attempt([&] { path_ == memory_name ? open_memory(stop, fill) : open_file(stop); });
    if (!opened) {
      throw SqlError(explain_open_failure(opened.error(), path_, !context.options.read_only));
    }
    const auto reconnect = [&]() -> Session& {
      discard(writer_id);
      return session(writer_id, &stop);
    };
    const Result<bool> migrated =
        attempt([&] { return migrate(*existing(writer_id), reconnect, context, stop); });
    if (!migrated) throw SqlError(migrated.error().with_context(path_.native()));
    if ((*migrated || found_wal) && shares_sync_) or_throw(sync_wal(*spare_connection_));
    Session& writer = *existing(writer_id);
    writer.set_stop_flag(nullptr);
    if (writer.must_replace()) discard(writer_id);
  } catch (...) {
    close();
    throw;
  }
}

Database::~Database() { close(); }

void Database::open_file(const StopFlag& stop) {
  const DbPoolOptions& options = context_.options;
  auto writer = std::make_unique<Session>(target(flags_for(Role::Writer)));
  // SQLite falls back to read-only silently.
  if (!options.read_only && sqlite3_db_readonly(writer->handle(), "main") == 1) {
    throw SqlError(sqlite_error(SQLITE_READONLY, "set the option read_only to open it for reads"));
  }
  path_ = sqlite3_db_filename(writer->handle(), "main");
  identity_ = files::identify(path_);

  mounted_alone_ = is_mount_point(path_);
  if (mounted_alone_ && !options.read_only)
    report_mount(path_, options.journal == JournalMode::Wal);

  writer->set_stop_flag(&stop);
  configure(*writer, context_, Role::Writer);
  warm_up(*writer);
  mode_ = choose_journal_mode(*writer, options, mounted_alone_);
  if (mounted_alone_ && options.read_only && mode_ == JournalMode::Wal) report_mount(path_, true);
  if (options.journal == JournalMode::Wal && mode_ != JournalMode::Wal && !options.read_only) {
    context_.log.warn("{} cannot be put into WAL mode, and stays in DELETE mode", path_.native());
  }

  if (options.checkpoints == Checkpoints::External && mode_ != JournalMode::Wal) {
    raise(
        DbError::Acquire,
        "the option checkpoints is External, which needs WAL mode, and this file cannot use that");
  }
  if (mode_ == JournalMode::Wal) page_size_ = writer->sql().query_one<int>("PRAGMA main.page_size");

  shares_sync_ = mode_ == JournalMode::Wal && !options.read_only &&
                 options.durability == Durability::Full && writer->inspector().attached().empty() &&
                 (options.shared_sync == SharedSync::On ||
                  (options.shared_sync == SharedSync::Auto && vfs_shares_syncs(*writer)));
  if (shares_sync_) {
    spare_connection_ = std::make_unique<Session>(target(SQLITE_OPEN_READWRITE));
    spare_connection_->run_script(
        "PRAGMA user_version");  // it has no handle on the WAL until it has read
  }
  for (const std::string& name : writer->inspector().attached()) {
    attached_files_[name] = writer->inspector().file_of(name);
  }
  finish_writer(*writer);
  install(writer_id, std::move(writer));
}

void Database::report_mount(const fs::path& file, bool wal) const {
  const std::string problem = fmt::format(
      "{} is mounted without its folder, so its {}. Mount the folder instead", file.native(),
      wal ? "WAL is outside the mount, and the commits in it are lost with the container and "
            "hidden from other users of the file"
          : "journal is outside the mount, and a kill during a commit can damage the file");
  if (context_.strictness.strict()) raise(DbError::Acquire, "{}", problem);
  context_.strictness.warn(problem, {}, {.name = "open"});
}

bool Database::has_files() const noexcept {
  return mode_ != JournalMode::Memory || std::ranges::any_of(slots_, [](const Slot& slot) {
           return slot.session && slot.session->has_files();
         });
}

ReadGate Database::read_gate() const noexcept {
  // A program that was written for WAL mode does not expect Busy from a read.
  const bool fell_back = mounted_alone_ && context_.options.journal == JournalMode::Auto;
  return mode_ == JournalMode::Memory || fell_back ? ReadGate::Wait : context_.options.read_gate;
}

void Database::open_memory(const StopFlag& stop, const std::function<void(Session&)>& fill) {
  // In SQLite's memdb VFS, connections that give one name beginning with "/" share one database.
  static std::atomic<std::uint64_t> count = 0;
  memory_id_ = fmt::format("/copool-memory-{}-{}", static_cast<void*>(&count), ++count);
  mode_ = JournalMode::Memory;
  spare_connection_ = std::make_unique<Session>(target(SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE));
  sqlite3_int64 size_limit = std::numeric_limits<sqlite3_int64>::max();
  sqlite3_file_control(spare_connection_->handle(), "main", SQLITE_FCNTL_SIZE_LIMIT, &size_limit);
  if (fill) fill(*spare_connection_);
  install(writer_id, connect(Role::Writer, &stop));
}

OpenParameters Database::target(int flags) const {
  if (mode_ == JournalMode::Memory) {
    return {memory_id_, flags | SQLITE_OPEN_URI, "memdb", "", context_.options.busy_timeout};
  }
  OpenParameters target = parameters_for(context_.options, path_, flags);
  target.checkpoints_at_close = context_.options.checkpoints != Checkpoints::External;
  return target;
}

int Database::flags_for(Role role) const noexcept {
  if (role == Role::Reader || context_.options.read_only) return SQLITE_OPEN_READONLY;
  // This also decides whether ATTACH may create a file, so every writer has it, not only the first.
  return SQLITE_OPEN_READWRITE | (context_.options.create ? SQLITE_OPEN_CREATE : 0);
}

std::unique_ptr<Session> Database::connect(Role role, const StopFlag* stop) {
  const auto check_in_place = [&] {
    if (moved()) raise(DbError::Acquire, "it was deleted or replaced while the pool had it open");
  };
  check_in_place();  // or a writer would create it
  auto session = std::make_unique<Session>(target(flags_for(role)));
  check_in_place();  // before anything is read: another file must never meet this one's WAL
  session->set_stop_flag(stop);
  configure(*session, context_, role);
  check_same_attached_files(*session);
  if (role == Role::Writer) finish_writer(*session);
  return session;
}

void Database::check_same_attached_files(const Session& session) const {
  if (attached_files_.empty() || current_folder() == opened_in_) return;
  for (const auto& [name, first] : attached_files_) {
    const std::string file = session.inspector().file_of(name);
    if (file.empty() || file == first) continue;
    context_.strictness.report(
        fmt::format("the current folder has changed, and {} is now {} on this connection but {} on "
                    "earlier ones: give ATTACH an absolute path",
                    name, file, first),
        {}, {.name = "on_connect"});
  }
}

void Database::finish_writer(Session& writer) {
  if (context_.options.read_only) return;
  const Durability durability = context_.options.durability;
  const bool wal = mode_ == JournalMode::Wal;
  writer.run_script(fmt::format("PRAGMA main.synchronous = {}",
                                shares_sync_ ? "NORMAL" : synchronous_for(durability, wal)));
  for (const std::string& name : writer.inspector().attached()) {
    const std::string pragma = "PRAGMA " + quote_name(name);
    const bool its_wal = writer.sql().query_one<std::string>(pragma + ".journal_mode") == "wal";
    const fs::path file = writer.inspector().file_of(name);
    if (sqlite3_db_readonly(writer.handle(), name.c_str()) == 0 && is_mount_point(file)) {
      report_mount(file, its_wal);
    }
    writer.run_script(
        fmt::format("{}.synchronous = {}", pragma, synchronous_for(durability, its_wal)));
  }
  if (wal) checkpointer_.attach(writer);
}

MetricsRecorder& Database::recorder(WorkerId worker) {
  return context_.recorder(worker == writer_id        ? CallKind::Write
                           : worker == maintenance_id ? CallKind::Maintenance
                                                      : CallKind::Read);
}

void Database::install(WorkerId worker, std::unique_ptr<Session> session) {
  recorder(worker).created();
  const Lock lock(slots_mutex_);
  slots_[worker].session = std::move(session);
}

Session& Database::session(WorkerId worker, const StopFlag* stop) {
  Slot& slot = slots_[worker];
  if (mode_ == JournalMode::Delete && worker != writer_id &&
      !(slot.session && slot.session->transaction().is_open())) {
    undo_torn_write(stop);
  }
  if (slot.session && worker != writer_id && !is_current(worker) &&
      !slot.session->transaction().is_open()) {
    discard(worker);
  }
  if (!slot.session) {
    slot.generation = generation_;
    const Role role = worker == writer_id ? Role::Writer : Role::Reader;
    auto opened = attempt([&] { return connect(role, stop); });
    if (!opened) throw SqlError(explain_open_failure(opened.error(), path_, role == Role::Writer));
    install(worker, std::move(*opened));
  }
  slot.session->set_stop_flag(stop);
  return *slot.session;
}

std::unique_ptr<Session> Database::connect_reader(const StopFlag* stop) {
  auto opened = attempt([&] { return connect(Role::Reader, stop); });
  if (!opened) throw SqlError(explain_open_failure(opened.error(), path_, /*for_writing=*/false));
  return std::move(*opened);
}

void Database::undo_torn_write(const StopFlag* stop) {
  // A read-only connection cannot roll back the journal of a writer that died, and fails on it.
  if (context_.options.read_only || !files::exists(files::sidecar(path_, "-journal")) || moved()) {
    return;
  }
  // One at a time: while one connection tries, SQLite can let another in this process take the
  // journal for a live writer's, and read the torn file.
  std::unique_lock turn(recovery_mutex_, std::defer_lock);
  while (!turn.try_lock()) {
    if (stop != nullptr) throw_if_stopped(*stop);
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
  Session recovery_connection(target(SQLITE_OPEN_READWRITE));
  recovery_connection.set_stop_flag(stop);
  recovery_connection.run_script("PRAGMA user_version");
}

void Database::discard(WorkerId worker) noexcept {
  std::unique_ptr<Session> session;
  {
    const Lock lock(slots_mutex_);
    session = std::move(slots_[worker].session);
  }
  if (!session) return;
  session.reset();
  recorder(worker).destroyed();
}

void Database::interrupt(WorkerId worker) noexcept {
  const Lock lock(slots_mutex_);
  if (const Session* session = existing(worker)) sqlite3_interrupt(session->handle());
}

void Database::check_writable() const {
  if (context_.options.read_only) {
    throw SqlError(sqlite_error(SQLITE_READONLY, "the pool is read_only: " + path_.native()));
  }
  sync_fault_.check();
  if (moved()) {
    throw SqlError(sqlite_error(SQLITE_READONLY_DBMOVED, moved_away(path_.native())));
  }
}

Result<void> Database::sync() {
  Result<void> synced = attempt([&] {
    sync_fault_.check();
    return sync_wal(*spare_connection_);
  });
  synced ? context_.syncs.add(1) : sync_fault_.record(synced.error());
  return synced;
}

void Database::close() noexcept {
  for (WorkerId worker = maintenance_id; worker < slots_.size(); ++worker) discard(worker);

  if (mode_ == JournalMode::Wal && !context_.options.read_only) {
    // Only a connection that can write checkpoints the WAL as it closes, so one must be last.
    Session* last = existing(writer_id) != nullptr ? existing(writer_id) : spare_connection_.get();
    std::ignore = attempt([&] {
      if (last != nullptr) last->set_stop_flag(nullptr);
      if (moved()) {
        // SQLite leaves a moved file's WAL behind, where it would be replayed into the new file.
        if (last != nullptr) Checkpointer::empty(*last);
      } else if (last == nullptr) {
        spare_connection_ = std::make_unique<Session>(target(SQLITE_OPEN_READWRITE));
        warm_up(*spare_connection_);
      }
    });
  }
  spare_connection_.reset();
  discard(writer_id);
}

}  // namespace copool::detail

#include "sqlite/connection/shortcuts.hpp"

#include "sqlite/connection/session.hpp"
#include "sqlite/files/mounts.hpp"

#include <algorithm>

namespace copool::detail {
namespace {

// The most steps of SQLite's virtual machine in a quick run. A longer read gains more from a second
// core than it loses on the way to a reader.
constexpr unsigned quick_read_steps = 200;
constexpr unsigned quick_write_steps = 1000;

constexpr std::string_view run_again_text = "the statement could not take its shortcut";

bool are_small(Params params) noexcept {
  std::size_t size = 0;
  for (const Param& param : params) {
    size += param.visit([]<class T>(const T& value) {
      if constexpr (std::same_as<T, Items>) {
        return value.packed().size();
      } else if constexpr (requires { value.size(); }) {
        return value.size();
      } else {
        return sizeof(value);
      }
    });
  }
  return size <= InPlaceBudget::longest_value;
}

}  // namespace

DbError must_run_again() { return {DbError::Other, std::string(run_again_text)}; }

bool is_must_run_again(const DbError& error) noexcept { return error.message() == run_again_text; }

Statement* Shortcuts::find(const OwnedSql& call) noexcept {
  const Params params = params_of(call.args());
  Statement* const written = session_.statements().find(call.sql());
  if (written == nullptr || !are_small(params)) return nullptr;
  if (std::ranges::none_of(params, &Param::is_list)) return written;
  const Result<std::string> rewritten =
      attempt([&] { return written->parameters().rewrite_for_lists(params, call.sql()); });
  return rewritten ? session_.statements().find(*rewritten) : nullptr;
}

void Shortcuts::note_run(const OwnedSql& call) noexcept {
  Statement* const statement = find(call);
  if (statement == nullptr || statement->usage().writes.all) return;
  Statement::History& history = statement->history;
  const bool writes = !statement->usage().writes.empty();
  history.quickness.note_run(statement->steps() <= (writes ? quick_write_steps : quick_read_steps));
  if ((history.program && reads_in_place_) || !history.quickness.is_proved()) return;
  std::ignore = attempt([&] {
    history.program = inspect_program(session_.inspector(), statement->prepared_sql());
    if (!reads_in_place_) reads_in_place_ = can_read_in_place();
  });
  // A timeout or a cancellation may have cut those queries short, so a later run asks again.
  if (session_.stop_flag() != nullptr && session_.stop_flag()->requested()) {
    history.program.reset();
    reads_in_place_.reset();
  }
}

bool Shortcuts::can_read_in_place() {
  if (sqlite3_db_readonly(session_.handle(), "main") != 1) return false;
  const Inspector& inspector = session_.inspector();
  sqlite3_file* const file = inspector.open_file_of("main");
  // Memory-mapped pages are read without a system call, and a page fault can wait for the disk.
  return file != nullptr && inspector.vfs_of("main") == "unix" &&
         inspector.value("PRAGMA main.journal_mode") == "wal" &&
         inspector.value("PRAGMA main.mmap_size").value_or("0") == "0" &&
         supports_wal(inspector.file_of("main")) && NoWaitIo::works_on(*file) && header_.map(*file);
}

Statement* Shortcuts::find_proved(const OwnedSql& call) noexcept {
  Statement* const statement = find(call);
  if (statement == nullptr) return nullptr;
  const Statement::History& history = statement->history;
  const bool fit =
      history.quickness.is_proved() && history.program && history.program->self_contained;
  return fit ? statement : nullptr;
}

Statement* Shortcuts::find_in_place_read(const OwnedSql& call) noexcept {
  if (reads_in_place_ != true || session_.must_replace()) return nullptr;
  Statement* const statement = find_proved(call);
  if (statement == nullptr) return nullptr;
  const Program& program = *statement->history.program;
  return program.writes || program.unbounded ? nullptr : statement;
}

Statement* Shortcuts::find_shared_write(const OwnedSql& call) noexcept {
  Statement* const statement = find_proved(call);
  return statement != nullptr && statement->history.program->writes ? statement : nullptr;
}

bool Shortcuts::choose_snapshot(bool may_reuse, bool keep) noexcept {
  TransactionControl& transaction = session_.transaction();
  if (transaction.is_open()) {
    if (may_reuse && header_.is_unchanged()) return true;
    transaction.rollback();
  }
  if (session_.must_replace() || !header_.remember()) return false;
  return !keep || attempt([&] { transaction.begin_read(); }).has_value();
}

}  // namespace copool::detail

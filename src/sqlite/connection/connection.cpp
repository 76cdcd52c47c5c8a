#include <copool/sqlite/connection.hpp>

#include "sqlite/connection/execute_many.hpp"
#include "sqlite/connection/session.hpp"

namespace copool {

void Connection::execute_script(std::string_view sql) { session_.run_script(sql); }

std::int64_t Connection::last_insert_rowid() const noexcept {
  return sqlite3_last_insert_rowid(session_.handle());
}

sqlite3* Connection::native_handle() noexcept { return session_.native_handle(); }

detail::CursorHandle Connection::start(std::string_view sql, detail::Params params,
                                       bool streaming) {
  return session_.start(sql, params, /*lazy=*/streaming);
}

std::int64_t Connection::execute_rows(std::string_view sql, const detail::RowSource& rows) {
  return detail::execute_for_each(session_, sql, rows);
}

void Connection::begin_savepoint() { session_.transaction().begin_savepoint(); }
void Connection::release_savepoint() { session_.transaction().release_savepoint(); }
void Connection::rollback_savepoint() noexcept { session_.transaction().rollback_savepoint(); }
bool Connection::rejects_own_error() const { return session_.rejects_own_error(); }

}  // namespace copool

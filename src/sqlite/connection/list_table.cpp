#include "sqlite/connection/list_table.hpp"

#include <new>

namespace copool::detail {
namespace {

/// The hidden column that takes the function's argument.
constexpr int list_argument_column = 1;

struct ListScan : sqlite3_vtab_cursor {
  ListScan() noexcept : sqlite3_vtab_cursor() {}

  void advance() noexcept {
    ended = rest.empty();
    if (!ended) item = rest.pop_front();
    ++rowid;
  }

  Items rest{""};
  Param item{nullptr};
  sqlite3_int64 rowid = 0;
  bool ended = true;
};

ListScan& scan_of(sqlite3_vtab_cursor* cursor) noexcept { return *static_cast<ListScan*>(cursor); }

int connect_list(sqlite3* db, void*, int, const char* const*, sqlite3_vtab** table, char**) {
  const int code = sqlite3_declare_vtab(db, "CREATE TABLE x(value, list HIDDEN)");
  if (code != SQLITE_OK) return code;
  sqlite3_vtab_config(db, SQLITE_VTAB_DIRECTONLY);
  *table = new (std::nothrow) sqlite3_vtab();
  return *table != nullptr ? SQLITE_OK : SQLITE_NOMEM;
}

int plan_list(sqlite3_vtab*, sqlite3_index_info* plan) {
  for (int i = 0; i < plan->nConstraint; ++i) {
    const auto& constraint = plan->aConstraint[i];
    if (constraint.usable != 0 && constraint.iColumn == list_argument_column &&
        constraint.op == SQLITE_INDEX_CONSTRAINT_EQ) {
      plan->aConstraintUsage[i] = {.argvIndex = 1, .omit = 1};
      plan->estimatedCost = 1;
      return SQLITE_OK;
    }
  }
  return SQLITE_CONSTRAINT;
}

int start_list(sqlite3_vtab_cursor* cursor, int, const char*, int, sqlite3_value** arguments) {
  const auto* list = static_cast<const Param*>(sqlite3_value_pointer(arguments[0], list_table));
  ListScan& scan = scan_of(cursor);
  scan.rest = list != nullptr ? list->items() : Items("");
  scan.rowid = 0;
  scan.advance();
  return SQLITE_OK;
}

int read_list_item(sqlite3_vtab_cursor* cursor, sqlite3_context* result, int column) {
  if (column == list_argument_column) return SQLITE_OK;
  // Even an empty item points into the list, so SQLite does not take it for NULL.
  scan_of(cursor).item.visit([&]<class T>(const T& value) {
    if constexpr (std::integral<T>) {
      sqlite3_result_int64(result, static_cast<sqlite3_int64>(value));
    } else if constexpr (std::same_as<T, double>) {
      sqlite3_result_double(result, value);
    } else if constexpr (std::same_as<T, std::string_view>) {
      sqlite3_result_text64(result, value.data(), value.size(), SQLITE_STATIC, SQLITE_UTF8);
    } else if constexpr (std::same_as<T, Bytes>) {
      sqlite3_result_blob64(result, value.data(), value.size(), SQLITE_STATIC);
    }
  });
  return SQLITE_OK;
}

/// Without xCreate, the table exists on every connection, and no schema can hold one.
constexpr sqlite3_module list_module = [] {
  sqlite3_module methods{};
  methods.xConnect = connect_list;
  methods.xBestIndex = plan_list;
  methods.xFilter = start_list;
  methods.xColumn = read_list_item;
  methods.xDisconnect = [](sqlite3_vtab* table) {
    delete table;
    return SQLITE_OK;
  };
  methods.xOpen = [](sqlite3_vtab*, sqlite3_vtab_cursor** cursor) {
    *cursor = new (std::nothrow) ListScan();
    return *cursor != nullptr ? SQLITE_OK : SQLITE_NOMEM;
  };
  methods.xClose = [](sqlite3_vtab_cursor* cursor) {
    delete &scan_of(cursor);
    return SQLITE_OK;
  };
  methods.xNext = [](sqlite3_vtab_cursor* cursor) {
    scan_of(cursor).advance();
    return SQLITE_OK;
  };
  methods.xEof = [](sqlite3_vtab_cursor* cursor) { return scan_of(cursor).ended ? 1 : 0; };
  methods.xRowid = [](sqlite3_vtab_cursor* cursor, sqlite3_int64* rowid) {
    *rowid = scan_of(cursor).rowid;
    return SQLITE_OK;
  };
  return methods;
}();

}  // namespace

int register_list_table(sqlite3* db) noexcept {
  return sqlite3_create_module(db, list_table, &list_module, nullptr);
}

int bind_list(sqlite3_stmt* statement, int index, const Param& list) noexcept {
  return sqlite3_bind_pointer(statement, index, const_cast<Param*>(&list), list_table, nullptr);
}

}  // namespace copool::detail

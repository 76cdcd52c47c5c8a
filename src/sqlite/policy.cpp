#include "sqlite/policy.hpp"

#include <spdlog/fmt/fmt.h>
#include <sqlite3.h>

#include <algorithm>
#include <initializer_list>

namespace copool::detail {
namespace {

bool same(std::string_view a, std::string_view b) {
  return a.size() == b.size() &&
         sqlite3_strnicmp(a.data(), b.data(), static_cast<int>(a.size())) == 0;
}

bool among(std::string_view name, std::initializer_list<std::string_view> names) {
  return std::ranges::any_of(names, [&](std::string_view other) { return same(name, other); });
}

/// Pragmas whose argument is a question, a task, or a value that is stored in the file.
bool leaves_connection_alone(std::string_view pragma) {
  return among(pragma, {"application_id", "foreign_key_check", "foreign_key_list",
                        "incremental_vacuum", "index_info", "index_list", "index_xinfo",
                        "integrity_check", "optimize", "quick_check", "table_info", "table_list",
                        "table_xinfo", "user_version", "wal_checkpoint"});
}

bool changes_schema(int action) {
  return (action >= SQLITE_CREATE_INDEX && action <= SQLITE_CREATE_VIEW) ||
         (action >= SQLITE_DROP_INDEX && action <= SQLITE_DROP_VIEW) ||
         action == SQLITE_CREATE_VTABLE || action == SQLITE_DROP_VTABLE;
}

bool is_temp(const char* schema) { return schema != nullptr && same(schema, "temp"); }

void note_write(Footprint& writes, int action, const char* first, const char* second) {
  if (action == SQLITE_INSERT || action == SQLITE_UPDATE || action == SQLITE_DELETE) {
    if (!among(first, {"sqlite_master", "sqlite_temp_master"})) writes.tables.emplace(first);
  } else if (changes_schema(action) || action == SQLITE_ALTER_TABLE ||
             (action == SQLITE_PRAGMA && second != nullptr)) {
    writes.all = true;
  }
}

}  // namespace

int Policy::authorize(int action, const char* first, const char* second, const char* schema) {
  if (writes != nullptr) note_write(*writes, action, first, second);
  const bool in_closure = trust >= Trust::Loose;
  switch (action) {
    case SQLITE_TRANSACTION:
      saw_control = true;
      if (trust < Trust::Transaction) return SQLITE_OK;
      return refuse(fmt::format(
          "{} is refused: the pool runs this closure in a transaction. Use savepoint() for a part "
          "that may fail alone, or `.transaction = false` to manage your own",
          first));
    case SQLITE_SAVEPOINT:
      saw_control = true;
      if (trust < Trust::Batch) return SQLITE_OK;
      return refuse("savepoint SQL is refused in a batched write: use savepoint()");
    case SQLITE_PRAGMA:
      saw_control = true;
      return second == nullptr || trust == Trust::Pool ? SQLITE_OK : judge_pragma(first, schema);
    case SQLITE_ATTACH: saw_attach = true; [[fallthrough]];
    case SQLITE_DETACH:
      saw_control = true;
      altered |= in_closure;
      return SQLITE_OK;
    case SQLITE_ALTER_TABLE: altered |= in_closure && is_temp(first); return SQLITE_OK;
    case SQLITE_CREATE_TEMP_TRIGGER: altered |= in_closure; return SQLITE_OK;
    default: altered |= in_closure && changes_schema(action) && is_temp(schema); return SQLITE_OK;
  }
}

int Policy::judge_pragma(std::string_view name, const char* schema) {
  if (leaves_connection_alone(name)) return SQLITE_OK;

  const auto refuse_pragma = [&](std::string_view why) {
    return refuse(fmt::format("PRAGMA {} is refused: {}", name, why));
  };
  const bool sets_up_attached = trust == Trust::Setup && schema != nullptr && !same(schema, "main");
  if (among(name, {"synchronous", "journal_mode", "locking_mode"}) && !sets_up_attached) {
    return refuse_pragma("the pool's promises rest on it. See the options journal and durability");
  }
  if (same(name, "busy_timeout")) {
    return refuse_pragma("its wait could not be cancelled. Use the option busy_timeout");
  }
  if (trust == Trust::Setup) return SQLITE_OK;

  if (same(name, "query_only") && read_only) return refuse_pragma("a reader cannot write");
  if (among(name, {"soft_heap_limit", "hard_heap_limit", "temp_store_directory"})) {
    return refuse_pragma("it would outlast the call. Set it in on_connect");
  }
  if (same(name, "defer_foreign_keys") && trust == Trust::Batch) {
    return refuse_pragma("it would reach the other writes of the batch. Use try_write");
  }
  altered = true;
  return SQLITE_OK;
}

int Policy::refuse(std::string why) {
  refusal = std::move(why);
  return SQLITE_DENY;
}

}  // namespace copool::detail

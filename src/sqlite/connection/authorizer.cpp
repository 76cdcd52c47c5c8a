#include "sqlite/connection/authorizer.hpp"

#include "migrations/script.hpp"
#include "sqlite/connection/sql_text.hpp"

#include <spdlog/fmt/fmt.h>
#include <sqlite3.h>

#include <algorithm>
#include <initializer_list>

namespace copool::detail {
namespace {

bool among(std::string_view name, std::initializer_list<std::string_view> names) {
  return std::ranges::any_of(names, [&](std::string_view other) { return same_name(name, other); });
}

bool changes_schema(int action) {
  return (action >= SQLITE_CREATE_INDEX && action <= SQLITE_CREATE_VIEW) ||
         (action >= SQLITE_DROP_INDEX && action <= SQLITE_DROP_VIEW) ||
         action == SQLITE_CREATE_VTABLE || action == SQLITE_DROP_VTABLE;
}

bool is_temp(const char* schema) { return schema != nullptr && same_name(schema, "temp"); }

void note_usage(Usage& usage, const Authorizer::Action& action) {
  const int code = action.code;
  if (code == SQLITE_INSERT || code == SQLITE_UPDATE || code == SQLITE_DELETE) {
    if (!among(action.first, {"sqlite_master", "sqlite_temp_master"})) {
      usage.writes.tables.emplace(action.first);
      usage.changes_rows |= code != SQLITE_INSERT;
    }
  } else if (code == SQLITE_ANALYZE) {
    usage.writes.tables.emplace("sqlite_stat1");
  } else if (changes_schema(code) || code == SQLITE_ALTER_TABLE || code == SQLITE_REINDEX ||
             (code == SQLITE_PRAGMA &&
              (action.second != nullptr || among(action.first, {"incremental_vacuum"})))) {
    usage.writes.all = true;
  }
  usage.is_control |= code == SQLITE_TRANSACTION || code == SQLITE_SAVEPOINT ||
                      code == SQLITE_PRAGMA || code == SQLITE_ATTACH || code == SQLITE_DETACH;
  usage.uses_attached |= action.schema != nullptr && !among(action.schema, {"main", "temp"});
  usage.selects |= code == SQLITE_SELECT;
  if (action.part == nullptr) return;
  usage.parts.emplace(action.part);
  if (code == SQLITE_READ) usage.read_by_parts.emplace(action.first);
}

/// Whether the pragma writes to a file, which a reader cannot.
bool needs_writer(const PragmaUse& use) {
  return use.schema != "temp" &&
         (among(use.name, {"incremental_vacuum", "optimize", "wal_checkpoint"}) ||
          (use.value && among(use.name, {"application_id", "auto_vacuum", "default_cache_size",
                                         "user_version"})));
}

}  // namespace

bool is_enabled(sqlite3* db, int option) {
  int on = 0;
  sqlite3_db_config(db, option, -1, &on);
  return on != 0;
}

void set_enabled(sqlite3* db, int option, bool on) {
  sqlite3_db_config(db, option, on ? 1 : 0, nullptr);
}

bool has_deferred_violations(sqlite3* db) {
  int current = 0;
  int highest = 0;
  sqlite3_db_status(db, SQLITE_DBSTATUS_DEFERRED_FKS, &current, &highest, 0);
  return current != 0;
}

std::string_view Authorizer::no_transaction_option() const noexcept {
  return in_migration ? no_transaction_script : "`.transaction = false`";
}

int Authorizer::authorize(const Action& action) {
  if (suspended) return SQLITE_OK;
  if (frozen) return SQLITE_DENY;
  if (usage != nullptr) note_usage(*usage, action);
  const bool in_closure = source >= SqlSource::NoTransaction;
  switch (action.code) {
    case SQLITE_TRANSACTION:
      saw_control = true;
      if (source < SqlSource::Transaction) return SQLITE_OK;
      return refuse(fmt::format(
          "{} is refused: the pool runs this {} in a transaction. Use savepoint() for a part that "
          "may fail alone, or {} to manage your own",
          action.first, in_migration ? "migration" : "closure", no_transaction_option()));
    case SQLITE_SAVEPOINT:
      saw_control = true;
      if (source < SqlSource::Batch) return SQLITE_OK;
      return refuse("savepoint SQL is refused in a batched write: use savepoint()");
    case SQLITE_PRAGMA:
      saw_control = true;
      return source == SqlSource::Pool ? SQLITE_OK : judge_pragma(action);
    case SQLITE_ATTACH:
    case SQLITE_DETACH:
      saw_control = true;
      altered |= in_closure;
      return action.code == SQLITE_ATTACH ? judge_attach(action.first) : SQLITE_OK;
    case SQLITE_INSERT: note_insert(action); return SQLITE_OK;
    case SQLITE_ALTER_TABLE: altered |= in_closure && is_temp(action.first); return SQLITE_OK;
    case SQLITE_CREATE_TEMP_TRIGGER: altered |= in_closure; return SQLITE_OK;
    default:
      altered |= in_closure && changes_schema(action.code) && is_temp(action.schema);
      return SQLITE_OK;
  }
}

void Authorizer::note_insert(const Action& action) {
  // However a temporary object is spelt, it ends as a row here.
  altered |= source >= SqlSource::NoTransaction && among(action.first, {"sqlite_temp_master"});

  // The authorizer is not asked about VACUUM itself, but it sees the copy that VACUUM makes.
  if (!saw_attach || action.schema == nullptr ||
      !std::string_view(action.schema).starts_with("vacuum_")) {
    return;
  }
  if (last_attached_.empty()) {
    activity.vacuumed = true;
  } else {
    activity.copies.insert(last_attached_);
  }
}

int Authorizer::judge_attach(const char* file) {
  saw_attach = true;
  last_attached_ = file != nullptr ? file : "";
  const std::string_view name = last_attached_;
  // sqlite3_deserialize attaches "x", on the native handle.
  const bool deserializes = name == "x" && usage == nullptr;
  asked_for_memdb |= deserializes || name.contains("vfs=memdb");
  const bool plain_path = !name.empty() && !deserializes && !name.contains(":memory:") &&
                          !name.contains("mode=memory") && !name.contains("vfs=");
  return in_memory && plain_path ? refuse(std::string(attach_in_memory_refusal)) : SQLITE_OK;
}

int Authorizer::judge_pragma(const Action& action) {
  PragmaUse use{
      .known = find_pragma(action.first),
      .name = action.first,
      .value = action.second != nullptr ? std::optional<std::string>(action.second) : std::nullopt,
      .schema = action.schema != nullptr ? action.schema : "main"};
  if (const std::string_view why = forbids(use, action.schema != nullptr); !why.empty()) {
    return refuse(fmt::format("{} is refused: {}", use.describe(), why));
  }
  // The writer has run the same on_connect, and so has made this change.
  const bool skipped = source == SqlSource::Setup && read_only && needs_writer(use);

  const Pragma::Scope scope = use.known != nullptr ? use.known->scope : Pragma::Scope::Connection;
  if (use.value && use.is("foreign_keys")) {
    const bool on = is_enabled(db, SQLITE_DBCONFIG_ENABLE_FKEY);
    use.ignored = sqlite3_get_autocommit(db) == 0 && use.turns_on() != on;
    if (!activity.foreign_keys_before) activity.foreign_keys_before = on;
  } else if (use.value && scope == Pragma::Scope::Transaction) {
    activity.forgot_violations |=
        activity.deferred_foreign_keys && !use.turns_on() && has_deferred_violations(db);
    activity.deferred_foreign_keys = true;
  } else if (use.value && source != SqlSource::Setup) {
    altered |=
        scope == Pragma::Scope::Data ? is_temp(action.schema) : scope != Pragma::Scope::Nothing;
  }

  // Virtual tables ask many questions of their own, which need no check.
  const bool question =
      use.known != nullptr && !use.is("incremental_vacuum") &&
      (!use.value || (scope == Pragma::Scope::Nothing && !use.expected_argument()));
  if (!question) activity.pragmas.push_back(std::move(use));
  return skipped ? SQLITE_IGNORE : SQLITE_OK;
}

std::string_view Authorizer::forbids(const PragmaUse& use, bool names_schema) const {
  if (!use.value) return {};
  const bool sets_up_attached =
      source == SqlSource::Setup && names_schema && !same_name(use.schema, "main");
  if (among(use.name, {"synchronous", "journal_mode", "locking_mode"}) && !sets_up_attached) {
    return "the pool's guarantees depend on it. See the options journal and durability";
  }
  if (among(use.name, {"busy_timeout"})) {
    return "its wait could not be cancelled. Use the option busy_timeout";
  }
  if (source == SqlSource::Setup) return {};

  if (use.is("query_only") && read_only) return "a reader cannot write";
  if (among(use.name, {"soft_heap_limit", "hard_heap_limit", "temp_store_directory"})) {
    return "it would outlast the call. Set it in on_connect";
  }
  if (use.is("defer_foreign_keys") && source == SqlSource::Batch) {
    return "it would reach the other writes of the batch. Use try_write";
  }
  return {};
}

int Authorizer::refuse(std::string why) {
  refusal = std::move(why);
  return SQLITE_DENY;
}

}  // namespace copool::detail

#include "sqlite/connection/program.hpp"

#include "sqlite/connection/list_table.hpp"
#include "sqlite/connection/sql_text.hpp"

#include <spdlog/fmt/fmt.h>

#include <algorithm>
#include <array>

namespace copool::detail {
namespace {

/// One row of EXPLAIN.
struct Instruction {
  explicit Instruction(Inspector::Row row) : opcode(row[1]), p1(row[2]), p2(row[3]), p4(row[5]) {}

  bool is(std::initializer_list<std::string_view> opcodes) const {
    return std::ranges::find(opcodes, opcode) != opcodes.end();
  }
  bool calls_function() const {
    return is(
        {"Function", "PureFunc", "AggStep", "AggStep1", "AggInverse", "AggValue", "AggFinal"});
  }
  /// Whether it starts the use of a virtual table.
  bool uses_virtual_table() const {
    return is({"VOpen", "VBegin", "VUpdate", "VCreate", "VDestroy", "VRename", "VCheck"});
  }
  /// Whether this one step can take long, or gives a wrong result within an in-place read's limits.
  bool is_unbounded() const {
    if (opcode == "Count") return true;  // it visits every page of a table
    // printf can loop for seconds, and returns NULL for a long result. The next ones may open a
    // file, and the rest take quadratic time.
    constexpr std::array calls{"printf(",         "format(",  "random(",  "randomblob(",
                               "load_extension(", "instr(",   "replace(", "json_patch(",
                               "trim(2)",         "ltrim(2)", "rtrim(2)"};
    return calls_function() &&
           std::ranges::any_of(calls, [&](const char* call) { return p4.starts_with(call); });
  }
  bool may_name_collation() const {
    return p4.starts_with("k(") ||
           is({"CollSeq", "Eq", "Ne", "Lt", "Le", "Gt", "Ge", "ElseEq", "Compare"});
  }

  std::string_view opcode;
  std::string_view p1;
  std::string_view p2;
  std::string_view p4;
};

using NameSet = std::set<std::string, TableSet::NoCase>;

/// Whether each is one of SQLite's own, which the user has not replaced.
bool are_built_in(const Inspector& inspector, const NameSet& functions) {
  if (functions.empty()) return true;
  NameSet built_in;
  bool replaced = false;
  const int code = inspector.run("PRAGMA function_list", [&](Inspector::Row row) {
    std::string name(row[0]);
    if (!functions.contains(name)) return;
    replaced |= row[1] != "1";
    built_in.insert(std::move(name));
  });
  return code == SQLITE_OK && !replaced && built_in.size() == functions.size();
}

/// An operand lists collations in a form that cannot be parsed for every name, so any mention
/// counts.
bool mentions_users_collation(const Inspector& inspector, std::string_view operands) {
  constexpr std::size_t longest_shown = 18;
  bool found = false;
  const int code = inspector.run("PRAGMA collation_list", [&](Inspector::Row row) {
    const std::string_view name = row[1];
    if (same_name(name, "BINARY") || same_name(name, "NOCASE") || same_name(name, "RTRIM")) return;
    found |= operands.contains(name.substr(0, longest_shown));
  });
  return found || code != SQLITE_OK;
}

}  // namespace

std::string list_table_operand(const Inspector& inspector) {
  std::string operand;
  inspector.run(fmt::format("EXPLAIN SELECT 1 FROM {}(NULL)", list_table), [&](Inspector::Row row) {
    if (const Instruction step(row); step.opcode == "VOpen") operand = step.p4;
  });
  return operand;
}

Program inspect_program(const Inspector& inspector, const std::string& sql) {
  constexpr std::string_view or_fail = "3";
  Program program{.self_contained = true, .atomic = true};
  NameSet functions;
  std::set<std::string> virtual_tables;
  std::string collations;

  const int code =
      inspector.run("EXPLAIN " + std::string(skip_trivia(sql)), [&](Inspector::Row row) {
        const Instruction step(row);
        if (step.opcode == "Transaction") {
          program.self_contained &= step.p1 == "0";
          program.writes |= step.p2 != "0";
        }
        if (step.calls_function()) functions.emplace(step.p4.substr(0, step.p4.rfind('(')));
        if (step.uses_virtual_table()) virtual_tables.emplace(step.p4);
        program.unbounded |= step.is_unbounded();
        if (step.may_name_collation()) collations.append(step.p4) += ' ';

        const bool keeps_part = step.is({"Halt", "HaltIfNull"}) && step.p2 == or_fail;
        const bool deferred_key = step.opcode == "FkCounter" && step.p1 != "0";
        if (keeps_part || deferred_key || step.opcode == "ResultRow") program.atomic = false;
      });
  if (code != SQLITE_OK) return {};

  if (!virtual_tables.empty()) virtual_tables.erase(list_table_operand(inspector));
  program.self_contained = program.self_contained && virtual_tables.empty() &&
                           are_built_in(inspector, functions) &&
                           !mentions_users_collation(inspector, collations);
  return program;
}

}  // namespace copool::detail

#pragma once

#include "sqlite/connection/inspector.hpp"

namespace copool::detail {

/// What a statement's bytecode shows that it can do, also through views, triggers and foreign keys.
struct Program {
  /// It uses only the main database, and calls no function, collation or virtual table of the
  /// user's.
  bool self_contained = false;
  bool writes = false;
  /// It has a step whose cost or result the limits of an in-place read would not keep right.
  bool unbounded = false;
  /// If a constraint fails it, SQLite undoes all of it, and nothing else can fail it afterwards.
  bool atomic = false;
};

/// A program that cannot be read is not `self_contained`.
Program inspect_program(const Inspector& inspector, const std::string& sql);

/// How EXPLAIN names the connection's table for `list` arguments.
std::string list_table_operand(const Inspector& inspector);

}  // namespace copool::detail

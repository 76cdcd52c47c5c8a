#pragma once

#include "postgres/connection/protocol.hpp"

namespace copool::detail {

/// Runs one statement for many rows in libpq's pipeline mode, with one round trip for each group of
/// rows. A transaction must be open. Between `add` and `flush`, nothing else may use the
/// connection.
class PgBatch {
 public:
  PgBatch(PgProtocol& protocol, std::string_view sql) : protocol_(protocol), sql_(sql) {}

  /// `row` is its number, for errors.
  void add(PgArguments arguments, std::int64_t row);
  /// Whether it is time to `flush`, which bounds the memory for results and values.
  bool is_full() const noexcept;
  /// Waits for the rows that have been added. Returns null, or the first failure.
  Result<PgResult> flush();

  std::int64_t changes() const noexcept { return changes_; }

 private:
  /// A command whose result is yet to be read.
  struct Pending {
    std::int64_t row;
    /// To blank them out of an error.
    std::vector<std::string> values = {};
  };

  /// Whether the statement must be prepared for these arguments. Updates `text_` and `types_`.
  bool needs_preparing(const PgArguments& arguments);
  /// False if the connection has failed.
  bool receive(Pending& command);

  PgProtocol& protocol_;
  const std::string sql_;
  /// Of the unnamed statement on the server.
  std::string text_;
  std::vector<Oid> types_;
  std::vector<Pending> pending_;
  std::size_t pending_bytes_ = 0;
  std::int64_t changes_ = 0;
};

}  // namespace copool::detail

#pragma once

#include "postgres/connection/libpq.hpp"

#include <copool/core/detail/param.hpp>
#include <copool/core/detail/stop.hpp>

#include <vector>

namespace copool::detail {

/// `COPY table (columns) FROM STDIN`, with each name quoted. Throws `SqlError` if a name cannot be
/// one, or if there are not `fields` columns.
std::string copy_statement(std::string_view table, const std::vector<std::string>& columns,
                           std::size_t fields);

/// Sends the rows of a COPY that has begun, in its text format. Failures throw `SqlError`.
class CopyWriter {
 public:
  CopyWriter(PGconn* connection, std::string_view sql, const StopFlag& stop)
      : connection_(connection), sql_(sql), stop_(stop) {}

  void add(std::span<const Param> row);
  void flush();

 private:
  [[noreturn]] void fail(std::size_t field, std::string_view problem) const;
  void add_text(std::string_view text, std::size_t field);
  void add_bytes(Bytes bytes);

  PGconn* const connection_;
  const std::string_view sql_;
  const StopFlag& stop_;
  std::string buffer_;
  std::int64_t rows_ = 0;
};

}  // namespace copool::detail

#pragma once

#include <copool/core/detail/operation.hpp>
#include <copool/core/detail/row.hpp>
#include <copool/core/detail/sql_text.hpp>

namespace copool {

namespace detail {

class Stream;

/// Appends a cursor's next row to `rows`, whose type only `append` knows. False at the end.
struct RowAppender {
  void* rows;
  bool (*append)(void* rows, Cursor& cursor);
};

asio::awaitable<Result<void>> read_chunk(std::shared_ptr<Stream> stream, RowAppender appender);

}  // namespace detail

/// The rows of one query, a chunk at a time, from one snapshot and in bounded memory. It is made by
/// a pool's `stream`, and is a cheap, copyable handle that counts as a handle of the pool.
///
/// It has a connection from its first `next` until it has read the last row, fails, or its last
/// copy is destroyed.
template <class T>
class RowStream {
 public:
  using Chunk = std::vector<detail::RowOf<T>>;

  explicit RowStream(std::shared_ptr<detail::Stream> stream) : stream_(std::move(stream)) {}
  // There is no move, so that no handle is ever empty.
  RowStream(const RowStream&) = default;
  RowStream& operator=(const RowStream&) = default;
  ~RowStream() = default;

  /// Returns the next rows, or none at the end. An error or a cancellation ends the stream, and
  /// every later call fails in the same way. Await one call before you make the next.
  asio::awaitable<Result<Chunk>> next() const { return next_of(stream_); }

 private:
  static bool append(void* rows, detail::Cursor& cursor) {
    std::optional<detail::RowOf<T>> row = detail::next_row<T>(cursor);
    if (row) static_cast<Chunk*>(rows)->push_back(std::move(*row));
    return row.has_value();
  }

  static asio::awaitable<Result<Chunk>> next_of(std::shared_ptr<detail::Stream> stream) {
    Chunk rows;
    auto reading = detail::read_chunk(std::move(stream), {&rows, &append});
    Result<void> read = co_await std::move(reading);
    if (!read) co_return std::unexpected(std::move(read.error()));
    co_return std::move(rows);
  }

  std::shared_ptr<detail::Stream> stream_;
};

}  // namespace copool

#pragma once

#include <copool/core/detail/param.hpp>

#include <cstdint>
#include <string>
#include <string_view>

namespace copool::detail {

class CursorHandle;

/// A running statement, as each database provides it. Failures throw `SqlError`.
class Cursor {
 public:
  Cursor() = default;
  Cursor(const Cursor&) = delete;
  Cursor& operator=(const Cursor&) = delete;

  /// Moves to the next row; false at the end.
  virtual bool next() = 0;
  /// Ends the statement without reading further rows, and reports any late failure.
  virtual void finish() = 0;
  /// The rows that the statement changed, once `next` has given false.
  virtual std::int64_t changes() const = 0;

  virtual int columns() const = 0;
  virtual bool is_null(int column) const = 0;
  /// These refuse NULL and a value of another type. Views last until `next`.
  virtual std::int64_t integer(int column) const = 0;
  virtual double real(int column) const = 0;
  virtual std::string_view text(int column) const = 0;
  virtual Bytes blob(int column) const = 0;

  /// An integer from `min` to `max`.
  std::int64_t integer_within(int column, std::int64_t min, std::int64_t max) const;
  Blob copy_blob(int column) const;
  void expect_columns(int count) const;

  /// A statement that gave as many rows on its last two runs, as a page does, will likely again.
  std::size_t likely_rows() const noexcept { return repeated_ ? last_rows_ : 1; }
  void note_rows(std::size_t count) noexcept {
    constexpr std::size_t most = 1024;
    repeated_ = count == last_rows_ && count <= most;
    last_rows_ = count;
  }

  /// Throw an `Sql` error that names the statement, and the column.
  [[noreturn]] void fail(std::string_view problem) const;
  [[noreturn]] void fail(int column, std::string_view problem) const;

 protected:
  ~Cursor() = default;

  [[noreturn]] void fail_on_null(int column) const;

  /// Takes the cursor from a handle that has outlived its closure. Using that handle then throws.
  void revoke() noexcept;

 private:
  friend CursorHandle;

  virtual std::string_view sql() const = 0;
  virtual std::string_view column_name(int column) const = 0;
  /// Gives the statement back to its connection.
  virtual void release() noexcept = 0;

  CursorHandle* handle_ = nullptr;
  std::size_t last_rows_ = 0;
  bool repeated_ = false;
};

/// Has sole use of a cursor until it is destroyed.
class CursorHandle {
 public:
  explicit CursorHandle(Cursor& cursor) noexcept : cursor_(&cursor) { cursor.handle_ = this; }
  CursorHandle(CursorHandle&& other) noexcept { *this = std::move(other); }
  CursorHandle& operator=(CursorHandle&& other) noexcept;
  ~CursorHandle() { reset(); }

  Cursor& operator*() const { return cursor_ != nullptr ? *cursor_ : revoked(); }
  Cursor* operator->() const { return &**this; }
  void reset() noexcept;

 private:
  friend Cursor;
  [[noreturn]] static Cursor& revoked();

  Cursor* cursor_ = nullptr;
};

/// ` (in "SELECT ...")`, on one line and cut to a readable length, for the end of a message.
std::string in_statement(std::string_view sql);

}  // namespace copool::detail

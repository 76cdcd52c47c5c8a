#pragma once

#include <copool/core/detail/column_reader.hpp>
#include <copool/core/error.hpp>

#include <cstdint>
#include <vector>

namespace copool::detail {

class CursorHandle;
struct RowHeader;

/// One value of a row type, whose nested rows are flattened.
struct FieldName {
  /// Empty unless it is a field of a struct whose names are known.
  std::string_view name;
  /// The position of the first value of that struct, and the number of its values.
  int first = 0;
  int count = 0;
};

/// What a row type needs of a result's columns. Its address identifies it.
struct RowShape {
  std::span<const FieldName> fields;
  bool by_name = false;
};

/// A running statement, as each database provides it. Failures throw `SqlError`.
class Cursor : public ColumnReader {
 public:
  /// Moves to the next row; false at the end. The columns are known from the first call on.
  virtual bool next() = 0;
  /// Ends the statement without reading further rows, and reports any late failure.
  virtual void finish() = 0;
  /// The rows that the statement changed, once `next` has returned false.
  virtual std::int64_t changes() const = 0;
  /// About how many bytes the values of the current row take.
  virtual std::size_t row_size() const = 0;
  /// A copy of the current row. By default it converts its values as SQLite's statements do.
  virtual std::shared_ptr<const ColumnReader> copy_row();

  /// Checks that the columns fit `shape`. If that is by name, returns the column of each field.
  const int* match(const RowShape& shape) {
    if (matched_ != &shape) match_columns(shape);
    return column_of_field_.data();
  }

  /// A statement that returned as many rows on its last two runs, as a page does, will likely
  /// again.
  std::size_t likely_rows() const noexcept { return repeated_ ? last_rows_ : 1; }
  void note_rows(std::size_t count) noexcept {
    constexpr std::size_t most = 1024;
    repeated_ = count == last_rows_ && count <= most;
    last_rows_ = count;
  }

 protected:
  ~Cursor() = default;

  /// The statement and the column names, for copies of its rows to share.
  const std::shared_ptr<const RowHeader>& header();
  /// A cursor that is run again must call this if its columns may have changed.
  void forget_columns() noexcept;
  /// Takes the cursor from a handle that has outlived its closure. Using that handle then throws.
  void revoke() noexcept;

 private:
  friend CursorHandle;

  /// Applies the option `strict` to a likely mistake: throws, or logs a warning.
  virtual void report_mistake(std::string_view problem) const = 0;
  /// Returns the statement to its connection.
  virtual void release() noexcept = 0;

  void match_columns(const RowShape& shape);

  CursorHandle* handle_ = nullptr;
  const RowShape* matched_ = nullptr;
  std::vector<int> column_of_field_;
  std::shared_ptr<const RowHeader> header_;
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

/// The error of a `query_one` that found nothing.
DbError no_rows(std::string_view sql);

}  // namespace copool::detail

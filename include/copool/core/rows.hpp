#pragma once

#include <copool/core/detail/row.hpp>

#include <cstddef>
#include <iterator>
#include <optional>

namespace copool {

/// A query's rows as a single-pass range that holds one row at a time.
/// It is usable only inside the closure that made it.
template <class T>
class Rows {
 public:
  class iterator {
   public:
    using value_type = detail::RowOf<T>;
    using difference_type = std::ptrdiff_t;

    value_type& operator*() const { return *rows_->row_; }
    value_type* operator->() const { return &**this; }
    iterator& operator++() {
      rows_->advance();
      return *this;
    }
    void operator++(int) { ++*this; }
    bool operator==(std::default_sentinel_t) const { return !rows_->row_; }

   private:
    friend Rows;
    explicit iterator(Rows& rows) : rows_(&rows) {}
    Rows* rows_;
  };

  /// Runs the statement as far as its first row.
  explicit Rows(detail::CursorHandle cursor) : cursor_(std::move(cursor)) { advance(); }

  iterator begin() { return iterator(*this); }
  std::default_sentinel_t end() const { return {}; }

 private:
  void advance() {
    row_.reset();
    if (auto row = detail::next_row<T>(*cursor_)) {
      row_.emplace(std::move(*row));
    } else {
      cursor_.reset();
    }
  }

  detail::CursorHandle cursor_;
  std::optional<detail::RowOf<T>> row_;
};

}  // namespace copool

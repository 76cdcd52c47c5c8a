#pragma once

#include <copool/core/detail/closure.hpp>
#include <copool/core/detail/row_source.hpp>
#include <copool/core/rows.hpp>
#include <copool/core/sql_args.hpp>
#include <copool/core/value.hpp>

#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

namespace copool {

/// The query methods that every database's connection has.
///
/// An argument is a value, a `named` value, a `list`, the `fields` of a struct, or a `SqlArgs`.
/// A row type `T` is a value, a tuple or plain struct of values and rows, a `ByName` or a `SqlRow`.
/// Each method takes one statement, and throws `SqlError` if it fails or its result does not fit.
/// A connection is for the thread and the duration of its closure.
template <class Self>
class Queries {
 public:
  /// Runs a statement to its end, and returns the number of rows that it changed.
  template <class... Args>
  std::int64_t execute(std::string_view sql, const Args&... args) {
    const auto params = detail::to_params(args...);
    const detail::CursorHandle cursor = self().start(sql, params, /*streaming=*/false);
    while (cursor->next()) {
    }
    return cursor->changes();
  }

  /// Runs a statement once for each of `rows`, all or nothing, and returns the number of rows that
  /// it changed. Each is a value, a tuple, a struct or a `SqlArgs`. A struct's fields are bound by
  /// name if the statement's parameters have names, and otherwise by position.
  template <class Range>
  std::int64_t execute_many(std::string_view sql, Range&& rows) {
    Savepoint point(self());
    const std::int64_t changed = self().execute_rows(sql, detail::RowSource::of(rows));
    point.release();
    return changed;
  }

  /// The first row. No row is an error, whose cause is `NoRows`.
  template <class T, class... Args>
  detail::RowOf<T> query_one(std::string_view sql, const Args&... args) {
    std::optional<detail::RowOf<T>> row = query_optional<T>(sql, args...);
    if (!row) throw SqlError(detail::no_rows(sql));
    return std::move(*row);
  }

  /// The first row, if there is one.
  template <class T, class... Args>
  std::optional<detail::RowOf<T>> query_optional(std::string_view sql, const Args&... args) {
    const auto params = detail::to_params(args...);
    const detail::CursorHandle cursor = self().start(sql, params, /*streaming=*/false);
    std::optional<detail::RowOf<T>> row = detail::next_row<T>(*cursor);
    cursor->finish();
    return row;
  }

  template <class T, class... Args>
  std::vector<detail::RowOf<T>> query_all(std::string_view sql, const Args&... args) {
    const auto params = detail::to_params(args...);
    const detail::CursorHandle cursor = self().start(sql, params, /*streaming=*/false);
    return detail::all_rows<T>(*cursor);
  }

  /// The rows one by one, in constant memory. The arguments are copied.
  template <class T, class... Args>
  Rows<T> query(std::string_view sql, const Args&... args) {
    const auto params = detail::to_params(args...);
    return Rows<T>(self().start(sql, params, /*streaming=*/true));
  }

  /// Runs `f()` or `f(connection)` all or nothing, and returns its result. A throw, which
  /// passes through, or a returned `Result` that is an error undoes the work of `f` alone.
  /// Under the option `strict`, so does a `std::expected` with an error of any other type.
  template <class F>
  auto savepoint(F&& f) {
    const auto run = [&] {
      if constexpr (std::is_invocable_v<F&, Self&>) {
        return std::invoke(f, self());
      } else {
        return std::invoke(f);
      }
    };
    static_assert(detail::refuse_coroutine<decltype(run())>());
    Savepoint point(self());
    if constexpr (std::is_void_v<decltype(run())>) {
      run();
      point.release();
    } else {
      auto result = run();
      if constexpr (detail::is_result<decltype(result)>) {
        if (!result) return result;
      }
      if (!detail::ConnectionAccess::must_roll_back(self(), result)) point.release();
      return result;
    }
  }

 private:
  // `Self` provides start, execute_rows, begin_savepoint, release_savepoint, rollback_savepoint
  // and rejects_own_error.
  friend Self;
  Queries() = default;
  Self& self() { return static_cast<Self&>(*this); }

  class Savepoint {
   public:
    explicit Savepoint(Self& connection) : open_(&connection) { open_->begin_savepoint(); }
    Savepoint(const Savepoint&) = delete;
    Savepoint& operator=(const Savepoint&) = delete;
    ~Savepoint() {
      if (open_) open_->rollback_savepoint();
    }
    void release() {
      open_->release_savepoint();
      open_ = nullptr;
    }

   private:
    Self* open_;
  };
};

}  // namespace copool

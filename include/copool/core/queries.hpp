#pragma once

#include <copool/core/detail/closure.hpp>
#include <copool/core/rows.hpp>
#include <copool/core/value.hpp>

#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

namespace copool {

/// The query verbs that every database's connection has.
///
/// A row type `T` is a value, or a tuple or plain struct of values. Values are integers, `bool`,
/// `double`, `std::string`, `Blob`, `std::optional` of these, and types with `ValueTraits`.
/// Each verb takes one statement, and throws `SqlError` if it fails or its result does not fit.
/// A connection is for the thread and the duration of its closure.
template <class Self>
class Queries {
 public:
  /// Runs a statement to its end, and gives the number of rows that it changed.
  template <class... Args>
  std::int64_t execute(std::string_view sql, const Args&... args) {
    const detail::Params params{detail::to_param(args)...};
    const detail::CursorHandle cursor = self().start(sql, params, /*streaming=*/false);
    while (cursor->next()) {
    }
    return cursor->changes();
  }

  /// The first row. No row is an error.
  template <class T, class... Args>
  T query_one(std::string_view sql, const Args&... args) {
    std::optional<T> row = query_optional<T>(sql, args...);
    if (!row) {
      throw SqlError({DbError::Sql, "the query gave no row" + detail::in_statement(sql)});
    }
    return std::move(*row);
  }

  /// The first row, if there is one.
  template <class T, class... Args>
  std::optional<T> query_optional(std::string_view sql, const Args&... args) {
    const detail::Params params{detail::to_param(args)...};
    const detail::CursorHandle cursor = self().start(sql, params, /*streaming=*/false);
    std::optional<T> row = detail::next_row<T>(*cursor);
    cursor->finish();
    return row;
  }

  template <class T, class... Args>
  std::vector<T> query_all(std::string_view sql, const Args&... args) {
    const detail::Params params{detail::to_param(args)...};
    const detail::CursorHandle cursor = self().start(sql, params, /*streaming=*/false);
    return detail::all_rows<T>(*cursor);
  }

  /// The rows one by one, in constant memory. The arguments are copied.
  template <class T, class... Args>
  Rows<T> query(std::string_view sql, const Args&... args) {
    const detail::Params params{detail::to_param(args)...};
    return Rows<T>(self().start(sql, params, /*streaming=*/true));
  }

  /// Runs `f()` or `f(connection)` all or nothing, and gives what it returns. A throw, which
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
  // `Self` provides start, begin_savepoint, release_savepoint, rollback_savepoint and
  // rejects_own_error.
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

#pragma once

#include <copool/core/detail/param.hpp>

#include <sqlite3.h>

#include <vector>

namespace copool::detail {

/// The parameters of one prepared statement: which argument each takes, and binding it.
/// Failures throw `SqlError`, and name the `sql` that is passed in.
class Parameters {
 public:
  /// How positional arguments were matched.
  enum class Order : std::uint8_t {
    AsWritten,
    ByNumber,        ///< The parameters are `$1` to `$n` in another order.
    AgainstNumbers,  ///< They have numbers in their names, but bind in order of appearance.
  };

  Parameters(sqlite3_stmt* statement, std::string_view sql);

  /// Finds the argument of each parameter.
  Order match(Params params, std::string_view sql);
  /// The position of each parameter's argument, as last matched. Empty if they are in order.
  std::span<const std::size_t> positions() const noexcept { return positions_; }
  /// Binds arguments like those last matched, without copying them. Returns SQLite's result code.
  int bind(Params params, std::string_view sql) const;

  /// `sql` with a query of the list table in place of each parameter whose argument is a list.
  std::string rewrite_for_lists(Params params, std::string_view sql);

 private:
  std::size_t position_of(std::size_t parameter) const noexcept {
    return positions_.empty() ? parameter : positions_[parameter];
  }
  void read_numbering();
  std::span<const std::string_view> names();

  sqlite3_stmt* const statement_;
  const std::size_t count_;
  Order order_ = Order::AsWritten;
  /// For `Order::ByNumber`.
  std::vector<std::size_t> by_number_;
  std::vector<std::size_t> by_name_;
  std::span<const std::size_t> positions_;
  /// Copies, since SQLite frees its own when it prepares the statement again.
  std::vector<std::string> name_copies_;
  std::vector<std::string_view> names_;
};

}  // namespace copool::detail

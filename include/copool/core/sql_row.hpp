#pragma once

#include <copool/core/detail/built_in.hpp>

#include <cstddef>
#include <memory>
#include <string_view>

namespace copool {

/// A row whose columns are known only at run time. It owns its values, so it can outlive its
/// closure. Names ignore letter case and positions start at 0. A column that is missing, a name
/// that two columns have, and a value that does not convert throw `SqlError`.
class SqlRow {
 public:
  /// `Null`, `Boolean`, `Integer`, `Real`, `Text` or `Blob`.
  using Type = detail::ColumnType;

  /// A row without columns.
  SqlRow() = default;
  explicit SqlRow(std::shared_ptr<const detail::ColumnReader> values) noexcept
      : values_(std::move(values)) {}

  std::size_t size() const noexcept;
  bool contains(std::string_view name) const noexcept;
  std::string_view name(std::size_t position) const;
  Type type(std::size_t position) const;
  Type type(std::string_view name) const;

  template <class T>
  T get(std::size_t position) const {
    return read<T>(column_at(position));
  }
  template <class T>
  T get(std::string_view name) const {
    return read<T>(column_named(name));
  }

 private:
  template <class T>
  T read(int column) const {
    return detail::read_value<T>(*values_, column);
  }
  int column_at(std::size_t position) const;
  int column_named(std::string_view name) const;
  const detail::ColumnReader& values() const;

  std::shared_ptr<const detail::ColumnReader> values_;
};

}  // namespace copool

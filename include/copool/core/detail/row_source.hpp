#pragma once

#include <copool/core/sql_args.hpp>

#include <iterator>

namespace copool::detail {

/// A reference to the range that `execute_many` or `copy_in` was given, with its type erased.
class RowSource {
 public:
  template <class Range>
  static RowSource of(Range& range) {
    using Row = std::iter_value_t<decltype(std::begin(range))>;
    RowSource source;
    source.range_ = std::addressof(range);
    source.for_each_ = [](const void* erased, Visit visit, const void* function) {
      for (auto&& row : *static_cast<Range*>(const_cast<void*>(erased))) {
        // A proxy, as from a std::vector<bool>, becomes a temporary row that must outlive `params`.
        const Row& value = row;
        auto params = RowSource::params_of(value);
        visit(function, params);
      }
    };
    if constexpr (!ArgumentPack<Row>) source.fields_ = field_names<Row>;
    source.has_structs_ = Composite<Row> && !TupleLike<Row>;
    return source;
  }

  /// An entry for each value of a row. Empty if each row is a `SqlArgs`.
  std::span<const FieldName> fields() const noexcept { return fields_; }
  bool has_structs() const noexcept { return has_structs_; }

  /// Calls `f(std::span<Param>)` with the parameters of each row.
  template <class F>
  void for_each(const F& f) const {
    const Visit visit = [](const void* function, std::span<Param> row) {
      (*static_cast<const F*>(function))(row);
    };
    for_each_(range_, visit, &f);
  }

 private:
  using Visit = void (*)(const void* function, std::span<Param> row);

  template <class Row>
  static auto params_of(const Row& row) {
    if constexpr (ArgumentPack<Row>) {
      return detail::expand_arguments(row);
    } else {
      return detail::row_params(row);
    }
  }

  const void* range_ = nullptr;
  void (*for_each_)(const void* range, Visit, const void* function) = nullptr;
  std::span<const FieldName> fields_;
  bool has_structs_ = false;
};

}  // namespace copool::detail

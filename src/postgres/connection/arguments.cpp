#include "postgres/connection/arguments.hpp"

#include "core/values/binding.hpp"
#include "postgres/connection/array_text.hpp"
#include "postgres/connection/type_oids.hpp"

#include <boost/algorithm/hex.hpp>
#include <limits>
#include <utility>

namespace copool::detail {
namespace {

template <class T>
Oid type_of_number(T value, const Param& param) {
  if constexpr (std::same_as<T, bool>) {
    return boolean_oid;
  } else if constexpr (std::same_as<T, double>) {
    return double_oid;
  } else {
    // Many functions take `integer`, to which the server does not convert a `bigint` by itself.
    if (param.from_int) return integer_oid;
    return std::in_range<std::int64_t>(value) ? bigint_oid : numeric_oid;
  }
}

/// The type of an array that holds all the items, or zero to leave it to the server.
Oid type_of_items(Items items, bool typed) {
  Oid widest = 0;
  while (!items.empty()) {
    const Param item = items.pop_front();
    item.visit([&]<class T>(const T& value) {
      if constexpr (std::same_as<T, Bytes>) {
        widest = bytea_oid;
      } else if constexpr (std::is_arithmetic_v<T>) {
        if (typed && widest != numeric_oid) widest = type_of_number(value, item);
      }
    });
  }
  return array_type_of(widest);
}

}  // namespace

std::string append_array(std::string& out, Items items) {
  std::string problem;
  out += '{';
  while (!items.empty() && problem.empty()) {
    const Param item = items.pop_front();
    item.visit([&]<class T>(const T& value) {
      if constexpr (std::is_arithmetic_v<T>) {
        append_number(out, value);
      } else if constexpr (std::same_as<T, std::string_view>) {
        if (value.contains('\0')) problem = fmt::format("has an item that {}", text_with_nul);
        append_element(out, value, utc_suffix(item));
      } else if constexpr (std::same_as<T, Bytes>) {
        std::string hex = "\\x";
        const char* const bytes = reinterpret_cast<const char*>(value.data());
        boost::algorithm::hex(bytes, bytes + value.size(), std::back_inserter(hex));
        append_element(out, hex);
      } else if constexpr (std::same_as<T, Items>) {
        problem = append_array(out, value);
      } else {
        out += "NULL";  // an unbindable item makes its whole list unbindable
      }
    });
    if (!items.empty()) out += ',';
  }
  out += '}';
  return problem;
}

PgArguments::PgArguments(Params params, std::string_view sql, bool typed, bool backslash_escapes) {
  if (sql.contains('\0')) refuse_arguments("the statement holds a NUL byte", sql);
  if (needs_rewriting(params)) rewritten = rewrite_placeholders(sql, params, backslash_escapes);
  const std::size_t count = rewritten.positions ? rewritten.positions->size() : params.size();
  if (count > std::numeric_limits<std::uint16_t>::max()) {
    refuse_arguments("PostgreSQL takes at most 65535 parameters", sql);
  }
  texts.resize(count);
  values.resize(count);
  lengths.resize(count);
  binary.resize(count);

  for (std::size_t i = 0; i < count; ++i) {
    const std::size_t position = rewritten.positions ? (*rewritten.positions)[i] : i;
    const Param& param = params[position];
    const auto fail = [&](std::string_view problem) {
      refuse_arguments(fmt::format("{} {}", describe(param, position), problem), sql);
    };
    const auto set_type = [&](Oid type) {
      types.resize(i + 1);
      types[i] = type;
    };
    param.visit([&]<class T>(const T& value) {
      if constexpr (std::same_as<T, Bytes>) {
        if (value.size() > std::numeric_limits<int>::max()) fail("is too large");
        values[i] = value.empty() ? "" : reinterpret_cast<const char*>(value.data());
        lengths[i] = static_cast<int>(value.size());
        binary[i] = 1;
        set_type(bytea_oid);
      } else if constexpr (std::same_as<T, std::string_view>) {
        if (value.contains('\0')) fail(text_with_nul);
        values[i] = texts[i].assign(value).append(utc_suffix(param)).c_str();
      } else if constexpr (std::same_as<T, Items>) {
        if (const std::string problem = append_array(texts[i], value); !problem.empty()) {
          fail(problem);
        }
        values[i] = texts[i].c_str();
        // The operators of arrays, unlike those of their elements, need equal types on both sides.
        if (const Oid type = type_of_items(value, typed && param.is_list())) set_type(type);
      } else if constexpr (std::same_as<T, Unbindable>) {
        fail(value.problem);
      } else if constexpr (!std::is_null_pointer_v<T>) {
        append_number(texts[i], value);
        values[i] = texts[i].c_str();
        if (typed) set_type(type_of_number(value, param));
      }
    });
  }
}

}  // namespace copool::detail

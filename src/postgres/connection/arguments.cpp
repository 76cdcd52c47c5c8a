#include "postgres/connection/arguments.hpp"

#include <copool/core/detail/cursor.hpp>
#include <copool/core/error.hpp>

#include <limits>
#include <utility>

namespace copool::detail {
namespace {

// The built-in types' OIDs never change.
constexpr Oid boolean_oid = 16;
constexpr Oid bytea_oid = 17;
constexpr Oid bigint_oid = 20;
constexpr Oid integer_oid = 23;
constexpr Oid double_oid = 701;
constexpr Oid numeric_oid = 1700;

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

}  // namespace

PgArguments::PgArguments(std::span<const Param> params, std::string_view sql, bool typed)
    : texts(params.size()), values(params.size()), lengths(params.size()), binary(params.size()) {
  const auto refuse = [&](std::string_view problem) {
    throw SqlError({DbError::Sql, std::string(problem) + in_statement(sql)});
  };
  if (sql.contains('\0')) refuse("the statement holds a NUL byte");
  if (params.size() > std::numeric_limits<std::uint16_t>::max()) {
    refuse("PostgreSQL takes at most 65535 parameters");
  }

  for (std::size_t i = 0; i < params.size(); ++i) {
    const auto fail = [&](std::string_view problem) {
      refuse(fmt::format("parameter {} {}", i + 1, problem));
    };
    const auto set_type = [&](Oid type) {
      types.resize(i + 1);
      types[i] = type;
    };
    if (!params[i].name.empty()) fail("is named, but PostgreSQL takes $1, $2 and so on");
    params[i].visit([&]<class T>(const T& value) {
      if constexpr (std::same_as<T, Bytes>) {
        if (value.size() > std::numeric_limits<int>::max()) fail("is too large");
        values[i] = value.empty() ? "" : reinterpret_cast<const char*>(value.data());
        lengths[i] = static_cast<int>(value.size());
        binary[i] = 1;
        set_type(bytea_oid);
      } else if constexpr (std::same_as<T, std::string_view>) {
        if (value.contains('\0')) fail("is text with a NUL byte, which needs a Blob");
        values[i] = texts[i].assign(value).c_str();
      } else if constexpr (!std::is_null_pointer_v<T>) {
        append_number(texts[i], value);
        values[i] = texts[i].c_str();
        if (typed) set_type(type_of_number(value, params[i]));
      }
    });
  }
}

}  // namespace copool::detail

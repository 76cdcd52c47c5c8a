#pragma once

// The OIDs of built-in types, which never change.

#include "postgres/connection/libpq.hpp"

#include <array>
#include <utility>

namespace copool::detail {

inline constexpr Oid boolean_oid = 16;
inline constexpr Oid bytea_oid = 17;
inline constexpr Oid bigint_oid = 20;
inline constexpr Oid smallint_oid = 21;
inline constexpr Oid integer_oid = 23;
inline constexpr Oid text_oid = 25;
inline constexpr Oid oid_oid = 26;
inline constexpr Oid real_oid = 700;
inline constexpr Oid double_oid = 701;
inline constexpr Oid numeric_oid = 1700;

/// Each type that is not read as text, and the type of its arrays.
inline constexpr std::array<std::pair<Oid, Oid>, 9> array_oids{{{boolean_oid, 1000},
                                                                {bytea_oid, 1001},
                                                                {bigint_oid, 1016},
                                                                {smallint_oid, 1005},
                                                                {integer_oid, 1007},
                                                                {oid_oid, 1028},
                                                                {real_oid, 1021},
                                                                {double_oid, 1022},
                                                                {numeric_oid, 1231}}};

/// Zero for a type that is read as text.
constexpr Oid array_type_of(Oid element) noexcept {
  for (const auto& types : array_oids) {
    if (types.first == element) return types.second;
  }
  return 0;
}

constexpr Oid element_type_of(Oid array) noexcept {
  for (const auto& types : array_oids) {
    if (types.second == array) return types.first;
  }
  return text_oid;
}

/// Whether a value of this type can look like an array with commas, although it is not one.
constexpr bool may_resemble_array(Oid type) noexcept {
  // name, text, json, xml, line, box[], character, varchar, jsonb and the multiranges
  for (const Oid other : {19U, text_oid, 114U, 142U, 628U, 1020U, 1042U, 1043U, 3802U, 4451U}) {
    if (type == other) return true;
  }
  return type >= 4532 && type <= 4536;
}

}  // namespace copool::detail

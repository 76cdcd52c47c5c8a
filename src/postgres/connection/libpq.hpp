#pragma once

#include <libpq-fe.h>

#ifndef LIBPQ_HAS_PIPELINING
#error "copool::postgres needs libpq 14 or newer, for its pipeline mode"
#endif

#include <memory>
#include <string_view>

namespace copool::detail {

template <auto Free>
struct FreeWith {
  void operator()(auto* object) const noexcept { Free(object); }
};

using PgHandle = std::unique_ptr<PGconn, FreeWith<PQfinish>>;
using PgResult = std::unique_ptr<PGresult, FreeWith<PQclear>>;

/// Goes before copool's own queries. A standby refuses any query if the default is serializable.
inline constexpr std::string_view set_read_committed =
    "SET TRANSACTION ISOLATION LEVEL READ COMMITTED;";

/// libpq returns null for a string that it does not have.
inline std::string_view or_empty(const char* text) noexcept { return text != nullptr ? text : ""; }

/// A setting that the server reports by itself, as of its last reply.
inline std::string_view reported_setting(const PGconn* connection, const char* name) noexcept {
  return or_empty(PQparameterStatus(connection, name));
}

/// The first row's value in `column`, or empty.
inline std::string_view first_value(const PgResult& result, int column = 0) noexcept {
  return PQntuples(result.get()) > 0 ? PQgetvalue(result.get(), 0, column) : "";
}

}  // namespace copool::detail

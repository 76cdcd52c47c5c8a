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

/// libpq gives null for a string that it does not have.
inline std::string_view or_empty(const char* text) noexcept { return text != nullptr ? text : ""; }

/// Keeps libpq from printing the server's notices, which may hold values, to standard error.
inline void silence_notices(PGconn* connection) noexcept {
  PQsetNoticeReceiver(connection, [](void*, const PGresult*) {}, nullptr);
}

}  // namespace copool::detail

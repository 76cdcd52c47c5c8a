#include "observe/labels.hpp"

#include <boost/locale/utf.hpp>

namespace copool::detail {

std::string_view label(PoolInfo::Kind kind) {
  switch (kind) {
    case PoolInfo::Kind::Semaphore: return "semaphore";
    case PoolInfo::Kind::SqliteReaders: return "sqlite_readers";
    case PoolInfo::Kind::SqliteWriter: return "sqlite_writer";
    case PoolInfo::Kind::Postgres: return "postgres";
    case PoolInfo::Kind::Pool: break;
  }
  return "pool";
}

std::string_view label(BreakerInfo::State state) {
  switch (state) {
    case BreakerInfo::State::Open: return "open";
    case BreakerInfo::State::HalfOpen: return "half_open";
    case BreakerInfo::State::Closed: break;
  }
  return "closed";
}

std::string escape(std::string_view text) {
  namespace utf = boost::locale::utf;
  std::string escaped;
  for (const auto* next = text.begin(); next != text.end();) {
    const auto* const start = next;
    const utf::code_point c = utf::utf_traits<char>::decode(next, text.end());
    if (c == '\n' || c == '"' || c == '\\') {
      escaped += {'\\', c == '\n' ? 'n' : *start};
    } else if (c < ' ' || c == 0x7f || !utf::is_valid_codepoint(c)) {
      escaped += "\xEF\xBF\xBD";
      next = start + 1;
    } else {
      escaped.append(start, next);
    }
  }
  return escaped;
}

}  // namespace copool::detail

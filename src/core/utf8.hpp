#pragma once

#include <boost/locale/utf.hpp>
#include <cstdint>
#include <cstring>
#include <string_view>

namespace copool::detail {

/// Where the first byte sequence starts that is not UTF-8, or `npos`.
inline std::size_t find_invalid_utf8(std::string_view text) noexcept {
  namespace utf = boost::locale::utf;
  const char* const end = text.data() + text.size();
  for (const char* at = text.data(); at != end;) {
    // Every text parameter comes through here, so ASCII is passed eight bytes at a time.
    if (std::uint64_t word = 0; end - at >= 8) {
      std::memcpy(&word, at, sizeof(word));
      if ((word & 0x8080808080808080) == 0) {
        at += sizeof(word);
        continue;
      }
    }
    if (static_cast<unsigned char>(*at) < 0x80) {
      ++at;
      continue;
    }
    const char* const start = at;
    if (!utf::is_valid_codepoint(utf::utf_traits<char>::decode(at, end))) {
      return static_cast<std::size_t>(start - text.data());
    }
  }
  return std::string_view::npos;
}

}  // namespace copool::detail

#pragma once

#include <copool/core/call_options.hpp>
#include <copool/core/detail/waiter.hpp>

#include <string>

namespace copool::detail {

/// `start + wait`, or `never` if that is too far to represent.
constexpr TimePoint after(TimePoint start, Duration wait) noexcept {
  return wait >= never - start ? never : start + wait;
}

/// A duration for a message, such as "250 ms".
std::string describe(Duration duration);

}  // namespace copool::detail

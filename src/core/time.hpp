#pragma once

#include <copool/core/call_options.hpp>
#include <copool/core/detail/waiter.hpp>

#include <algorithm>
#include <optional>
#include <string>

namespace copool::detail {

/// `start + wait`, or `never` if that is too far to represent.
constexpr TimePoint after(TimePoint start, Duration wait) noexcept {
  return wait >= never - start ? never : start + wait;
}

/// A call's own timeout, or else its pool's. One that has already passed is zero.
constexpr Duration timeout_or(std::optional<Duration> given, Duration usual) noexcept {
  return std::max(given.value_or(usual), Duration::zero());
}

/// A duration for a message, such as "250 ms".
std::string describe(Duration duration);

}  // namespace copool::detail

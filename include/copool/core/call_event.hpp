#pragma once

#include <copool/core/call_options.hpp>
#include <copool/core/error.hpp>

#include <source_location>
#include <string_view>

namespace copool {

/// A read or a write that has ended, as the option `on_call` receives it. Its views and pointers
/// are valid only during that hook.
struct CallEvent {
  enum class Kind : std::uint8_t { Read, Write };

  /// The pool's name.
  std::string_view pool;
  Kind kind = Kind::Read;
  /// From the call until it had a connection, or until it failed without one.
  Duration wait_time{};
  /// From then until now, which includes the commit and its sync.
  Duration run_time{};
  /// Null if the call succeeded.
  const DbError* error = nullptr;
  std::source_location where{};
  /// The call's `CallOptions::scope`, or null if it had none or that has been destroyed.
  const RequestScope* scope = nullptr;
  /// That scope's route, or empty.
  std::string_view route = {};
  /// The call's slowest statement, or empty if it ran none. It holds no bound value.
  std::string_view sql = {};
};

}  // namespace copool

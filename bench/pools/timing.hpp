#pragma once

#include "estimate.hpp"

#include <copool/core/error.hpp>

#include <algorithm>
#include <array>
#include <boost/asio/co_spawn.hpp>
#include <boost/asio/io_context.hpp>
#include <cstdio>
#include <functional>

namespace bench {

namespace asio = boost::asio;
using Clock = std::chrono::steady_clock;
using Seconds = std::chrono::duration<double>;

inline constexpr int rounds = 5;

template <class T>
T must(copool::Result<T> result) {
  if (!result) throw copool::SqlError(result.error());
  if constexpr (!std::is_void_v<T>) return std::move(*result);
}

inline void print_now(const std::string& text) {
  fmt::print("{}", text);
  std::fflush(stdout);
}

/// Runs `copies` of a coroutine until all have ended, and gives the seconds that took.
inline double time_all(asio::io_context& io, int copies,
                       const std::function<asio::awaitable<void>()>& make) {
  const auto start = Clock::now();
  for (int i = 0; i < copies; ++i) {
    asio::co_spawn(io, make(), [&](const std::exception_ptr& thrown) {
      if (thrown) std::rethrow_exception(thrown);
      if (--copies == 0) io.stop();
    });
  }
  io.restart();
  io.run();
  return Seconds(Clock::now() - start).count();
}

/// The median of each, over rounds in which they take turns.
inline std::pair<double, double> medians(const std::function<double()>& ours,
                                         const std::function<double()>& peer) {
  std::array<double, rounds> left{};
  std::array<double, rounds> right{};
  for (std::size_t i = 0; i < rounds; ++i) {
    left[i] = ours();
    right[i] = peer();
  }
  std::ranges::sort(left);
  std::ranges::sort(right);
  return {left[rounds / 2], right[rounds / 2]};
}

/// Runs one of PostgreSQL's programs on the cluster's primary, and gives what it prints.
inline std::string run_client(const std::string& program_and_options) {
  const std::string command = program_and_options + " \"$COPOOL_PG_PRIMARY\" 2>&1";
  // NOLINTNEXTLINE(bugprone-command-processor): the command is our own
  std::FILE* const pipe = ::popen(command.c_str(), "r");
  if (pipe == nullptr) throw std::runtime_error("could not start " + program_and_options);
  std::string output;
  for (int c = 0; (c = std::fgetc(pipe)) != EOF;) output += static_cast<char>(c);
  if (::pclose(pipe) != 0) throw std::runtime_error(output);
  return output;
}

}  // namespace bench

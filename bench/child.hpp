#pragma once

#include "plan.hpp"

#include <fcntl.h>
#include <poll.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <csignal>
#include <system_error>

namespace bench {

/// Runs `command` and gives all that it printed. Throws if it fails or outlasts `limit` seconds.
inline std::string run_child(std::vector<std::string> command, double limit) {
  std::vector<char*> arguments;
  arguments.reserve(command.size() + 1);
  for (std::string& word : command) arguments.push_back(word.data());
  arguments.push_back(nullptr);

  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) throw std::system_error(errno, std::system_category());
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, ends[1], STDOUT_FILENO);
  posix_spawn_file_actions_adddup2(&actions, ends[1], STDERR_FILENO);
  pid_t child = 0;
  const int error =
      posix_spawnp(&child, arguments[0], &actions, nullptr, arguments.data(), environ);
  posix_spawn_file_actions_destroy(&actions);
  close(ends[1]);
  if (error != 0) {
    close(ends[0]);
    throw std::system_error(error, std::system_category(), "cannot run " + command[0]);
  }

  const Clock::time_point start = Clock::now();
  std::string output;
  for (std::array<char, 4096> buffer{};;) {
    pollfd readable{ends[0], POLLIN, 0};
    const double left_ms = std::clamp((limit - seconds_since(start)) * 1000, 0.0, 2e9);
    if (poll(&readable, 1, static_cast<int>(left_ms)) <= 0) {
      kill(child, SIGKILL);
      output += fmt::format("stopped after {:.0f} s", seconds_since(start));
      break;
    }
    const ssize_t count = read(ends[0], buffer.data(), buffer.size());
    if (count <= 0) break;
    output.append(buffer.data(), static_cast<std::size_t>(count));
  }
  close(ends[0]);

  int status = 0;
  while (waitpid(child, &status, 0) < 0 && errno == EINTR) {
  }
  while (output.ends_with('\n')) output.pop_back();
  if (WIFSIGNALED(status)) fail("ended by signal {}: {}", WTERMSIG(status), output);
  if (status != 0) fail("{}", output);
  return output;
}

}  // namespace bench

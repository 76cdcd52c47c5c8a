#include "support/child.hpp"

#include <fcntl.h>
#include <gtest/gtest.h>
#include <spawn.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <iostream>
#include <map>
#include <system_error>

namespace copool::test {
namespace {

constexpr std::string_view marker = "--play";
constexpr int channel_descriptor = 3;

std::map<std::string, Part::Body>& parts() {
  static std::map<std::string, Part::Body> all;
  return all;
}

/// In a child, plays the part in place of the tests.
class Stage final : public ::testing::Environment {
  void SetUp() override {
    const std::vector<std::string> words = ::testing::internal::GetArgvs();
    if (words.size() < 3 || words[1] != marker) return;
    ::prctl(PR_SET_PDEATHSIG, SIGKILL);
    Channel parent(channel_descriptor);
    try {
      parts().at(words[2])({words.begin() + 3, words.end()}, parent);
    } catch (const std::exception& error) {
      std::cerr << "The child " << words[2] << " failed: " << error.what() << '\n';
      ::_exit(1);
    }
    ::_exit(0);
  }
};

[[maybe_unused]] const auto* const stage = ::testing::AddGlobalTestEnvironment(new Stage);

}  // namespace

void Channel::say(std::string line) const {
  line += '\n';
  ::send(descriptor_, line.data(), line.size(), MSG_NOSIGNAL);
}

std::optional<std::string> Channel::hear() {
  while (!unread_.contains('\n')) {
    std::array<char, 4096> buffer{};
    const ssize_t count = ::read(descriptor_, buffer.data(), buffer.size());
    if (count <= 0) return std::nullopt;
    unread_.append(buffer.data(), static_cast<std::size_t>(count));
  }
  std::string line = unread_.substr(0, unread_.find('\n'));
  unread_.erase(0, line.size() + 1);
  return line;
}

Part::Part(std::string part_name, Body body) : name(std::move(part_name)) {
  parts().emplace(name, std::move(body));
}

Child::Child(const Part& part, const Part::Args& args) : Channel(-1) {
  std::array<int, 2> ends{};
  if (::socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) {
    throw std::system_error(errno, std::generic_category());
  }
  descriptor_ = ends[0];

  std::vector<std::string> words{"/proc/self/exe", std::string(marker), part.name};
  words.insert(words.end(), args.begin(), args.end());
  std::vector<char*> argv(words.size() + 1);
  for (std::size_t i = 0; i < words.size(); ++i) argv[i] = words[i].data();

  posix_spawn_file_actions_t actions;
  ::posix_spawn_file_actions_init(&actions);
  ::posix_spawn_file_actions_adddup2(&actions, ends[1], channel_descriptor);
  ::posix_spawn_file_actions_addopen(&actions, STDOUT_FILENO, "/dev/null", O_WRONLY, 0);
  const int error = ::posix_spawn(&pid_, argv[0], &actions, nullptr, argv.data(), environ);
  ::posix_spawn_file_actions_destroy(&actions);
  ::close(ends[1]);
  if (error != 0) {
    ::close(descriptor_);
    throw std::system_error(error, std::generic_category());
  }
}

Child::~Child() {
  kill();
  ::close(descriptor_);
}

std::string Child::ask(std::string line) {
  say(std::move(line));
  return hear().value();
}

int Child::kill() {
  if (!status_) ::kill(pid_, SIGKILL);
  return wait();
}

int Child::wait() {
  if (!status_) {
    int status = 0;
    ::waitpid(pid_, &status, 0);
    status_ = WIFEXITED(status) ? WEXITSTATUS(status) : -WTERMSIG(status);
  }
  return *status_;
}

}  // namespace copool::test

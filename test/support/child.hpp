#pragma once

#include <sys/types.h>

#include <functional>
#include <optional>
#include <string>
#include <vector>

namespace copool::test {

/// One end of a line-by-line conversation between two processes.
class Channel {
 public:
  explicit Channel(int descriptor) : descriptor_(descriptor) {}

  void say(std::string line) const;
  /// Blocks for the next line. Nothing once the other process has ended.
  std::optional<std::string> hear();

 protected:
  int descriptor_;

 private:
  std::string unread_;
};

/// What a child process can be. Define one at namespace scope. If `body` throws, the child fails.
struct Part {
  using Args = std::vector<std::string>;
  using Body = std::function<void(const Args& args, Channel& parent)>;
  Part(std::string part_name, Body body);

  const std::string name;
};

/// This test program, started again to play one part. It does not outlive the test.
class Child : public Channel {
 public:
  Child(const Part& part, const Part::Args& args);
  Child(const Child&) = delete;
  Child& operator=(const Child&) = delete;
  ~Child();

  /// Says `line`, and gives the answer. Throws if there is none.
  std::string ask(std::string line);
  /// Sends SIGKILL, and waits.
  int kill();
  /// Waits, and gives the exit code, or the signal's number negated.
  int wait();

 private:
  pid_t pid_ = 0;
  std::optional<int> status_;
};

}  // namespace copool::test

#pragma once

#include <spdlog/fmt/fmt.h>

#include <map>
#include <random>
#include <string>
#include <unordered_map>
#include <utility>

namespace copool::detail {

/// The names of the statements that one connection has prepared, by text and parameter types.
class PgStatementCache {
 public:
  explicit PgStatementCache(std::size_t capacity) : capacity_(capacity) {
    // A pooler may give one server session to many clients, so no other may ever use these names.
    std::random_device random;
    prefix_ = fmt::format("copool_{:08x}{:08x}{:08x}_", random(), random(), random());
  }

  bool enabled() const noexcept { return capacity_ > 0; }

  const std::string* find(const std::string& key) const {
    const auto found = names_.find(key);
    return found == names_.end() ? nullptr : &found->second;
  }
  /// A name that has never been used, or an empty one if no more may be prepared in this call.
  std::string new_name() {
    if (names_.size() >= capacity_) must_deallocate_ = true;
    return must_deallocate_ ? "" : prefix_ + std::to_string(++last_number_);
  }
  void add(std::string key, std::string name) { names_.emplace(std::move(key), std::move(name)); }

  /// The same for copool's own commands, which are few and do not count against the capacity.
  const std::string* find_own(std::string_view command) const {
    const auto found = own_names_.find(command);
    return found == own_names_.end() ? nullptr : &found->second;
  }
  std::string new_own_name() {
    return must_deallocate_ ? "" : prefix_ + std::to_string(++last_number_);
  }
  void add_own(std::string command, std::string name) {
    own_names_.emplace(std::move(command), std::move(name));
  }

  /// The statements may be stale or gone.
  void forget() noexcept {
    must_deallocate_ = must_deallocate_ || !names_.empty() || !own_names_.empty();
    clear();
  }
  /// Prepares nothing more until the server's statements have been deallocated.
  void suspend() noexcept {
    must_deallocate_ = true;
    clear();
  }
  bool must_deallocate() const noexcept { return must_deallocate_; }
  void deallocated() noexcept {
    must_deallocate_ = false;
    clear();
  }

 private:
  void clear() noexcept {
    names_.clear();
    own_names_.clear();
  }

  const std::size_t capacity_;
  std::string prefix_;
  std::uint64_t last_number_ = 0;
  std::unordered_map<std::string, std::string> names_;
  std::map<std::string, std::string, std::less<>> own_names_;
  /// The server holds statements that are not in `names_`, or there is no room for more.
  bool must_deallocate_ = false;
};

}  // namespace copool::detail

#pragma once

#include "http.hpp"

#include <boost/asio/redirect_error.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/use_awaitable.hpp>

namespace notes {

/// Server-sent events. Only the latest of each name is kept, so a slow client costs no memory.
class Events {
 public:
  explicit Events(const asio::any_io_executor& executor) : wake_(executor, heartbeat) {}

  void send(const std::string& name, const std::string& json) {
    latest_[name] = {++count_, "event: " + name + "\ndata: " + json + "\n\n"};
    wake_.cancel();
  }

  /// Ends every stream.
  void close() {
    closed_ = true;
    wake_.cancel();
  }

  /// A response that streams the events from now on.
  Response listen() {
    return {200, ": listening\n\n", "text/event-stream",
            [this, seen = count_]() mutable { return next(seen); }};
  }

 private:
  /// Writing now and then is how a client that has gone is noticed.
  static constexpr std::chrono::seconds heartbeat{15};

  asio::awaitable<std::optional<std::string>> next(std::uint64_t& seen) {
    if (seen == count_ && !closed_) {
      if (wake_.expiry() <= asio::steady_timer::clock_type::now()) wake_.expires_after(heartbeat);
      boost::system::error_code woken;
      co_await wake_.async_wait(asio::redirect_error(asio::use_awaitable, woken));
    }
    if (closed_) co_return std::nullopt;
    std::string text;
    for (const auto& [name, event] : latest_) {
      if (event.first > seen) text += event.second;
    }
    seen = count_;
    co_return text.empty() ? ": still here\n\n" : text;
  }

  asio::steady_timer wake_;
  /// By name: the event's number, and its text.
  std::map<std::string, std::pair<std::uint64_t, std::string>> latest_;
  std::uint64_t count_ = 0;
  bool closed_ = false;
};

}  // namespace notes

#pragma once

// A small HTTP/1.1 server on one thread. It knows nothing of notes or databases.

#include <boost/asio/awaitable.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <chrono>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>

namespace notes {

namespace asio = boost::asio;

struct Request {
  std::string method;
  std::string path;
  /// Decoded.
  std::map<std::string, std::string> query;
  /// From "Authorization: Bearer ...".
  std::string token;
  std::string body;
};

struct Response {
  unsigned status = 200;
  std::string body = {};
  std::string content_type = "application/json";
  /// If set, what it gives is sent after `body`, piece by piece, until it gives nothing.
  std::function<asio::awaitable<std::optional<std::string>>()> stream = nullptr;
};

struct Limits {
  std::size_t body_bytes = std::size_t{64} * 1024;
  /// For a whole request to arrive, and for a response to be taken.
  std::chrono::milliseconds idle = std::chrono::seconds(30);
};

class HttpServer {
 public:
  using Handler = std::function<asio::awaitable<Response>(const Request&)>;

  /// Starts listening, or throws.
  HttpServer(const asio::any_io_executor& executor, const asio::ip::tcp::endpoint& address,
             Limits limits, Handler handler);
  ~HttpServer();

  asio::ip::tcp::endpoint address() const;
  /// Serves until `drain`, and ends when the last connection has.
  asio::awaitable<void> run();
  /// Takes no more requests. Those that are being handled get their answers.
  void drain();

 private:
  class Impl;
  std::unique_ptr<Impl> impl_;
};

}  // namespace notes

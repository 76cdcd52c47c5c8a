#include "http.hpp"

#include <spdlog/spdlog.h>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/redirect_error.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/use_awaitable.hpp>
#include <boost/asio/write.hpp>
#include <boost/beast/core/flat_buffer.hpp>
#include <boost/beast/core/tcp_stream.hpp>
#include <boost/beast/http.hpp>
#include <charconv>
#include <ranges>
#include <set>

namespace notes {
namespace {

namespace beast = boost::beast;
namespace http = beast::http;
using asio::ip::tcp;
using boost::system::error_code;

auto into(error_code& error) { return asio::redirect_error(asio::use_awaitable, error); }

std::string decode(std::string_view text) {
  std::string plain;
  for (std::size_t i = 0; i < text.size(); ++i) {
    unsigned char byte = 0;
    const char* const digits = text.data() + i + 1;
    if (text[i] == '%' && i + 2 < text.size() &&
        std::from_chars(digits, digits + 2, byte, 16).ptr == digits + 2) {
      plain += static_cast<char>(byte);
      i += 2;
    } else {
      plain += text[i] == '+' ? ' ' : text[i];
    }
  }
  return plain;
}

Request simplify(http::request<http::string_body> message) {
  const std::string target(message.target());
  const std::size_t mark = std::min(target.find('?'), target.size());
  Request request{
      message.method_string(), target.substr(0, mark), {}, {}, std::move(message.body())};
  const std::string query = target.substr(std::min(mark + 1, target.size()));
  for (const auto part : std::views::split(query, '&')) {
    const std::string_view pair(part.begin(), part.end());
    if (const std::size_t equals = pair.find('='); equals != std::string_view::npos) {
      request.query[decode(pair.substr(0, equals))] = decode(pair.substr(equals + 1));
    }
  }
  if (const std::string credentials(message[http::field::authorization]);
      beast::iequals(credentials.substr(0, 7), "Bearer ")) {
    request.token = credentials.substr(7);
  }
  return request;
}

/// The answer to a request that could not be read, if it deserves one.
std::optional<Response> complaint(error_code error) {
  if (error == http::error::body_limit) {
    return Response{413, R"({"error":"the body is too large"})"};
  }
  if (error == http::error::end_of_stream ||
      error.category() != make_error_code(http::error::bad_method).category()) {
    return std::nullopt;
  }
  return Response{400, R"({"error":"this is not a valid HTTP request"})"};
}

tcp::acceptor listen_on(const asio::any_io_executor& executor, const tcp::endpoint& address) {
  try {
    return {executor, address};
  } catch (const boost::system::system_error& failure) {
    throw std::runtime_error(fmt::format("cannot listen on port {} of {}: {}", address.port(),
                                         address.address().to_string(), failure.code().message()));
  }
}

}  // namespace

class HttpServer::Impl {
 public:
  Impl(const asio::any_io_executor& executor, const tcp::endpoint& address, Limits limits,
       Handler handler)
      : acceptor(listen_on(executor, address)),
        limits_(limits),
        handler_(std::move(handler)),
        pause_(executor) {}

  asio::awaitable<void> run() {
    error_code error;
    while (acceptor.is_open()) {
      tcp::socket socket = co_await acceptor.async_accept(into(error));
      if (!error) {
        spawn(std::move(socket));
      } else if (acceptor.is_open()) {
        spdlog::warn("cannot accept a connection: {}", error.message());
        pause_.expires_after(std::chrono::milliseconds(100));
        co_await pause_.async_wait(into(error));
      }
    }
    while (connections_ > 0) {
      pause_.expires_at(asio::steady_timer::time_point::max());
      co_await pause_.async_wait(into(error));
    }
  }

  void drain() {
    acceptor.close();
    for (beast::tcp_stream* stream : reading_) stream->close();
  }

  tcp::acceptor acceptor;

 private:
  void spawn(tcp::socket socket) {
    ++connections_;
    asio::co_spawn(acceptor.get_executor(), converse(std::move(socket)),
                   [this](std::exception_ptr) {
                     if (--connections_ == 0) pause_.cancel();
                   });
  }

  asio::awaitable<void> converse(tcp::socket socket) {
    socket.set_option(tcp::no_delay(true));
    beast::tcp_stream stream(std::move(socket));
    beast::flat_buffer buffer;
    for (bool more = true; more && acceptor.is_open();) {
      http::request_parser<http::string_body> parser;
      parser.body_limit(limits_.body_bytes);
      error_code error;
      stream.expires_after(limits_.idle);
      reading_.insert(&stream);
      co_await http::async_read(stream, buffer, parser, into(error));
      reading_.erase(&stream);

      more = !error && parser.keep_alive();
      std::optional<Response> response = complaint(error);
      if (!error && acceptor.is_open()) {
        const Request request = simplify(parser.release());
        response = co_await answer(request);
      }
      if (!response) co_return;
      more = more && acceptor.is_open() && !response->stream;
      co_await send(stream, *response, more);
    }
  }

  asio::awaitable<Response> answer(const Request& request) {
    try {
      co_return co_await handler_(request);
    } catch (const std::exception& failure) {
      spdlog::error("a {} request failed: {}", request.method, failure.what());
    }
    co_return Response{500, R"({"error":"internal error"})"};
  }

  asio::awaitable<void> send(beast::tcp_stream& stream, Response& response, bool keep_alive) {
    http::response<http::string_body> message;
    message.result(response.status);
    message.set(http::field::content_type, response.content_type);
    if (response.status == 503) message.set(http::field::retry_after, "1");
    if (response.status == 401) message.set(http::field::www_authenticate, "Bearer");
    message.keep_alive(keep_alive);
    message.body() = std::move(response.body);
    if (!response.stream) message.prepare_payload();
    stream.expires_after(limits_.idle);
    co_await http::async_write(stream, message, asio::use_awaitable);

    while (response.stream) {
      const std::optional<std::string> piece = co_await response.stream();
      if (!piece) break;
      stream.expires_after(limits_.idle);
      co_await asio::async_write(stream, asio::buffer(*piece), asio::use_awaitable);
    }
  }

  const Limits limits_;
  const Handler handler_;
  asio::steady_timer pause_;
  std::size_t connections_ = 0;
  /// The connections that wait for a request.
  std::set<beast::tcp_stream*> reading_;
};

HttpServer::HttpServer(const asio::any_io_executor& executor, const tcp::endpoint& address,
                       Limits limits, Handler handler)
    : impl_(std::make_unique<Impl>(executor, address, limits, std::move(handler))) {}
HttpServer::~HttpServer() = default;

tcp::endpoint HttpServer::address() const { return impl_->acceptor.local_endpoint(); }
asio::awaitable<void> HttpServer::run() { return impl_->run(); }
void HttpServer::drain() { impl_->drain(); }

}  // namespace notes

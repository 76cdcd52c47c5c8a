// Requests to an echo server share pooled TCP connections, first with an asynchronous client and
// then with a blocking one. Then a semaphore and a circuit breaker guard a service that is down.

#include <copool/pool/circuit_breaker.hpp>
#include <copool/pool/pool.hpp>
#include <copool/pool/semaphore.hpp>

#include <poll.h>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/detached.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/read.hpp>
#include <boost/asio/thread_pool.hpp>
#include <boost/asio/write.hpp>
#include <future>
#include <iostream>

namespace asio = boost::asio;
using asio::ip::tcp;

struct Client {
  // Between requests, anything to read is a stray reply or the end of the connection.
  bool has_pending_data() const {
    pollfd readable{socket.native_handle(), POLLIN, 0};
    return ::poll(&readable, 1, 0) != 0;
  }

  mutable tcp::socket socket;
};

asio::awaitable<copool::Result<Client>> dial(tcp::endpoint server) {
  const auto executor = co_await asio::this_coro::executor;
  Client client{tcp::socket(executor)};
  co_await client.socket.async_connect(server, asio::use_awaitable);  // a throw gives Acquire
  co_return client;
}

asio::awaitable<copool::Result<std::string>> echo(copool::Pool<Client> pool, std::string text) {
  copool::Result<copool::Lease<Client>> lease = co_await pool.get();
  if (!lease) co_return std::unexpected(lease.error());
  try {
    tcp::socket& socket = (*lease)->socket;
    co_await asio::async_write(socket, asio::buffer(text), asio::use_awaitable);
    co_await asio::async_read(socket, asio::buffer(text), asio::use_awaitable);
  } catch (...) {
    lease->discard();  // its reply may still be on the way
    throw;
  }
  co_return text;
}

asio::awaitable<void> serve(tcp::socket peer) {
  for (std::array<char, 256> data{};;) {
    const std::size_t size = co_await peer.async_read_some(asio::buffer(data), asio::use_awaitable);
    co_await asio::async_write(peer, asio::buffer(data, size), asio::use_awaitable);
  }
}

asio::awaitable<void> accept_all(tcp::acceptor& acceptor) {
  for (;;) {
    tcp::socket peer = co_await acceptor.async_accept(asio::use_awaitable);
    asio::co_spawn(acceptor.get_executor(), serve(std::move(peer)), asio::detached);
  }
}

/// Makes twenty requests at once, and then stops the server and the pool.
template <class C, class Request>
bool ask_twenty_times(asio::io_context& io, tcp::acceptor& acceptor, const copool::Pool<C>& pool,
                      const Request& request) {
  constexpr int requests = 20;
  int ended = 0;
  int answered = 0;
  for (int i = 0; i < requests; ++i) {
    asio::co_spawn(io, request(),
                   [&](const std::exception_ptr& thrown, const copool::Result<std::string>& reply) {
                     if (!thrown && reply == "hello") ++answered;
                     if (++ended < requests) return;
                     acceptor.close();
                     asio::co_spawn(io, pool.drain(), asio::detached);
                   });
  }
  io.run();

  const auto connections = pool.metrics().total_created;
  std::cout << answered << " answers over " << connections << " connections\n";
  return answered == requests && connections <= 3;
}

bool share_connections() {
  asio::io_context io;
  tcp::acceptor acceptor(io, {asio::ip::address_v4::loopback(), 0});
  asio::co_spawn(io, accept_all(acceptor), asio::detached);
  const tcp::endpoint server = acceptor.local_endpoint();

  copool::Pool<Client> pool(io.get_executor(), [server] { return dial(server); }, {.max_size = 3});
  asio::co_spawn(io, pool.start(), asio::detached);

  return ask_twenty_times(io, acceptor, pool, [&] { return echo(pool, "hello"); });
}

/// Stands for a client library whose calls block, and throw when they fail.
class BlockingClient {
 public:
  explicit BlockingClient(const tcp::endpoint& server) { socket_.connect(server); }

  std::string request(std::string text) {
    asio::write(socket_, asio::buffer(text));
    asio::read(socket_, asio::buffer(text));
    return text;
  }
  bool is_open() const { return socket_.is_open(); }

 private:
  asio::io_context unused_;
  tcp::socket socket_{unused_};
};

/// Runs `work` on one of `workers`, and returns its result or rethrows its exception.
template <class F>
asio::awaitable<std::invoke_result_t<F&>> run_on(asio::thread_pool& workers, F work) {
  std::packaged_task<std::invoke_result_t<F&>()> task(std::move(work));
  const auto start = [&](auto resume) {
    asio::post(workers, [&task, done = std::move(resume)]() mutable {
      task();
      asio::post(std::move(done));  // back to the caller's executor
    });
  };
  co_await asio::async_initiate<const asio::use_awaitable_t<>&, void()>(start, asio::use_awaitable);
  co_return task.get_future().get();
}

struct Pooled {
  bool has_pending_data() const { return !client->is_open(); }
  std::unique_ptr<BlockingClient> client;
};

asio::awaitable<copool::Result<Pooled>> connect_on(asio::thread_pool& workers,
                                                   tcp::endpoint server) {
  auto client = co_await run_on(workers, [&] { return std::make_unique<BlockingClient>(server); });
  co_return Pooled{std::move(client)};
}

asio::awaitable<copool::Result<std::string>> ask(copool::Pool<Pooled> pool,
                                                 asio::thread_pool& workers, std::string text) {
  copool::Result<copool::Lease<Pooled>> lease = co_await pool.get();
  if (!lease) co_return std::unexpected(lease.error());
  BlockingClient& client = *(*lease)->client;
  co_return co_await run_on(workers, [&] { return client.request(text); });
}

/// The server runs on the same event loop, so it could not answer if a client blocked that.
bool share_blocking_clients() {
  asio::io_context io;
  asio::thread_pool workers(3);
  tcp::acceptor acceptor(io, {asio::ip::address_v4::loopback(), 0});
  asio::co_spawn(io, accept_all(acceptor), asio::detached);
  const tcp::endpoint server = acceptor.local_endpoint();

  const auto connect = [&] { return connect_on(workers, server); };
  copool::Pool<Pooled> pool(io.get_executor(), connect, {.max_size = 3});

  return ask_twenty_times(io, acceptor, pool, [&] { return ask(pool, workers, "hello"); });
}

asio::awaitable<copool::Result<void>> send_mail(int& attempts) {
  ++attempts;
  co_return std::unexpected(copool::DbError(copool::DbError::Other, "the mail server is down"));
}

asio::awaitable<void> notify(copool::Semaphore senders, copool::CircuitBreaker mail,
                             int& attempts) {
  const copool::Result<copool::Permit> permit = co_await senders.acquire();
  if (!permit) co_return;
  const copool::Result<void> sent = co_await mail.call(send_mail(attempts));
  if (!sent) std::cout << sent.error() << '\n';
}

bool spare_a_failing_service() {
  asio::io_context io;
  const copool::Semaphore senders(io.get_executor(), {.size = 2, .name = "senders"});
  const copool::CircuitBreaker mail(io.get_executor(), {.failure_threshold = 3, .name = "mail"});

  int attempts = 0;
  for (int i = 0; i < 6; ++i) asio::co_spawn(io, notify(senders, mail, attempts), asio::detached);
  io.run();
  return attempts == 3;
}

int main() {
  return share_connections() && share_blocking_clients() && spare_a_failing_service() ? 0 : 1;
}

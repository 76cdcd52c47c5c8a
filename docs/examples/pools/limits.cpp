// Guards a service that is down with a semaphore and a circuit breaker.

#include <copool/pool/circuit_breaker.hpp>
#include <copool/pool/semaphore.hpp>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/detached.hpp>
#include <boost/asio/io_context.hpp>
#include <iostream>

namespace asio = boost::asio;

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

int main() {
  asio::io_context io;
  const copool::Semaphore senders(io.get_executor(), {.size = 2, .name = "senders"});
  const copool::CircuitBreaker mail(io.get_executor(), {.failure_threshold = 3, .name = "mail"});

  int attempts = 0;
  for (int i = 0; i < 6; ++i) asio::co_spawn(io, notify(senders, mail, attempts), asio::detached);
  io.run();
  return attempts == 3 ? 0 : 1;
}

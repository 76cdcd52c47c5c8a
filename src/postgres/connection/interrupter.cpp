#include "postgres/connection/interrupter.hpp"

#include <fcntl.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <condition_variable>
#include <mutex>
#include <system_error>
#include <thread>
#include <utility>

namespace copool::detail {

struct Interrupter::Requests {
  explicit Requests(PGconn* connection) : key(PQgetCancel(connection)) {}

  /// The server ignores a request that comes between statements, so it is repeated.
  void send() {
    constexpr int attempts = 10;
    constexpr std::chrono::milliseconds pause(100);
    std::array<char, 256> problem{};
    std::unique_lock lock(mutex);
    for (int attempt = 0; attempt < attempts; ++attempt) {
      lock.unlock();
      // It returns when the server closes the request's connection, having signalled the session.
      const int confirmed = PQcancel(key.get(), problem.data(), static_cast<int>(problem.size()));
      lock.lock();
      if (confirmed != 1) unusable = true;
      if (changed.wait_for(lock, pause, [&] { return !armed; })) break;
    }
    sending = false;
    changed.notify_all();
  }

  const std::unique_ptr<PGcancel, FreeWith<PQfreeCancel>> key;
  std::mutex mutex;
  std::condition_variable changed;
  bool armed = false;
  bool sending = false;
  /// A request went unconfirmed, or the socket was closed.
  bool unusable = false;
};

Interrupter::Interrupter(PGconn* connection)
    : requests_(std::make_shared<Requests>(connection)),
      socket_(::fcntl(PQsocket(connection), F_DUPFD_CLOEXEC, 0)) {
  if (socket_ < 0) throw std::system_error(errno, std::generic_category(), "duplicating a socket");
}

Interrupter::~Interrupter() {
  ::close(socket_);
  const std::scoped_lock lock(requests_->mutex);
  requests_->armed = false;
  requests_->changed.notify_all();
}

void Interrupter::arm() noexcept {
  const std::scoped_lock lock(requests_->mutex);
  requests_->armed = true;
}

bool Interrupter::disarm() noexcept {
  constexpr std::chrono::seconds patience(1);
  Requests& requests = *requests_;
  std::unique_lock lock(requests.mutex);
  requests.armed = false;
  if (requests.sending) {
    requests.changed.notify_all();
    requests.changed.wait_for(lock, patience,
                              [&] { return !requests.sending || requests.unusable; });
  }
  return !requests.sending && !requests.unusable;
}

bool Interrupter::try_disarm() noexcept {
  const std::scoped_lock lock(requests_->mutex);
  if (!requests_->sending) requests_->armed = false;
  return !requests_->sending;
}

void Interrupter::interrupt() noexcept {
  {
    const std::scoped_lock lock(requests_->mutex);
    if (!requests_->armed || std::exchange(requests_->sending, true)) return;
  }
  try {
    // PQcancel blocks for as long as the server is silent, so nothing may join this thread.
    std::thread([requests = requests_] { requests->send(); }).detach();
  } catch (const std::system_error&) {
    close_socket();
  }
}

void Interrupter::close_socket() noexcept {
  ::shutdown(socket_, SHUT_RDWR);
  const std::scoped_lock lock(requests_->mutex);
  requests_->unusable = true;
  requests_->changed.notify_all();
}

bool Interrupter::has_input() const noexcept {
  pollfd socket{socket_, POLLIN, 0};
  return ::poll(&socket, 1, 0) != 0;
}

}  // namespace copool::detail

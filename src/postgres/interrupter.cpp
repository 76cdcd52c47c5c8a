#include "postgres/interrupter.hpp"

#include <fcntl.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <condition_variable>
#include <mutex>
#include <system_error>
#include <thread>

namespace copool::detail {

struct Interrupter::Requests {
  explicit Requests(PGconn* connection) : key(PQgetCancel(connection)) {}

  /// The server ignores a request that comes between statements, so it is repeated.
  void send() {
    constexpr int attempts = 10;
    constexpr std::chrono::milliseconds pause(100);
    std::array<char, 256> problem{};
    for (int attempt = 0; attempt < attempts; ++attempt) {
      PQcancel(key.get(), problem.data(), static_cast<int>(problem.size()));
      std::unique_lock lock(mutex);
      if (ended.wait_for(lock, pause, [&] { return connection_closed; })) return;
    }
  }

  const std::unique_ptr<PGcancel, FreeWith<PQfreeCancel>> key;
  std::atomic<bool> started = false;
  std::mutex mutex;
  std::condition_variable ended;
  bool connection_closed = false;
};

Interrupter::Interrupter(PGconn* connection)
    : requests_(std::make_shared<Requests>(connection)),
      socket_(::fcntl(PQsocket(connection), F_DUPFD_CLOEXEC, 0)) {
  if (socket_ < 0) throw std::system_error(errno, std::generic_category(), "duplicating a socket");
}

Interrupter::~Interrupter() {
  ::close(socket_);
  const std::scoped_lock lock(requests_->mutex);
  requests_->connection_closed = true;
  requests_->ended.notify_all();
}

void Interrupter::interrupt() noexcept {
  if (requests_->started.exchange(true)) return;
  try {
    // PQcancel blocks for as long as the server is silent, so nothing may wait for this thread.
    std::thread([requests = requests_] { requests->send(); }).detach();
  } catch (const std::system_error&) {
    sever();
  }
}

void Interrupter::sever() noexcept { ::shutdown(socket_, SHUT_RDWR); }

bool Interrupter::disturbed() const noexcept {
  pollfd socket{socket_, POLLIN, 0};
  return requests_->started || ::poll(&socket, 1, 0) != 0;
}

}  // namespace copool::detail

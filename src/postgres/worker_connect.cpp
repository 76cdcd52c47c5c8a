#include "postgres/worker_connect.hpp"

#include "postgres/connection/session_setup.hpp"

namespace copool::detail {
namespace {

class Connect final : public Returning<Result<PgWorker>>, private BlockingJob {
 public:
  Connect(PgTarget target, ThreadGroup& threads)
      : target_(std::move(target)), threads_(threads), queue_(asio::any_io_executor(), threads) {}

 private:
  void start() noexcept override {
    if (queue_.post(*this)) return;
    worker_.emplace(std::unexpect, DbError::Acquire, "cannot start a thread for the connect");
    deliver();
  }
  void run() noexcept override {
    if (Result<void> made = slot_.connect(target_, stop); !made) {
      worker_.emplace(std::unexpect, std::move(made.error()));
    } else {
      worker_.emplace(std::in_place, slot_.take(), threads_);
    }
  }
  void finish() noexcept override { deliver(); }

  void cancel(Stop why) noexcept override {
    stop.request(why);
    slot_.interrupt();
    slot_.close_socket();
  }

  Result<PgWorker> take_result() override { return std::move(*worker_); }

  const PgTarget target_;
  ThreadGroup& threads_;
  BlockingQueue queue_;
  PgSessionSlot slot_;
  std::optional<Result<PgWorker>> worker_;
};

}  // namespace

asio::awaitable<Result<PgWorker>> connect_worker(const PgTarget& target, ThreadGroup& threads) {
  return await_operation<Connect>(target, threads);
}

}  // namespace copool::detail

#include "postgres/worker.hpp"

#include "core/mutex.hpp"

namespace copool::detail {
namespace {

/// About what it takes the event loop to wake, resume a caller and send its next call.
constexpr Duration worker_spin = std::chrono::microseconds(60);

}  // namespace

struct PgWorker::Mailbox {
  Mutex mutex;
  std::move_only_function<void()> job GUARDED_BY(mutex);

  NextAction run() {
    std::move_only_function<void()> taken;
    {
      const Lock lock(mutex);
      taken.swap(job);
    }
    if (taken) taken();
    return NextAction::Sleep;
  }
};

PgWorker::PgWorker(std::unique_ptr<PgSession> session, ThreadGroup& threads)
    : session_(std::move(session)),
      mailbox_(std::make_shared<Mailbox>()),
      strand_(std::make_unique<WorkerThread>(
          asio::any_io_executor(), threads, [box = mailbox_] { return box->run(); }, worker_spin)) {
}

bool PgWorker::post(std::move_only_function<void()> job) {
  {
    const Lock lock(mailbox_->mutex);
    mailbox_->job = std::move(job);
  }
  return strand_->wake();
}

}  // namespace copool::detail

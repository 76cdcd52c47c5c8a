#pragma once

#include "postgres/loop_call.hpp"

#include <copool/pool/detail/handle.hpp>

namespace copool::detail {

/// What a server's pool holds: a connection, the thread that runs its closures, and its place on
/// the event loop.
class PgWorker {
 public:
  PgWorker(std::unique_ptr<PgSession> session, ThreadGroup& threads)
      : session_(std::move(session)),
        queue_(std::make_unique<BlockingQueue>(asio::any_io_executor(), threads, idle_spin)),
        loop_call_(std::make_shared<PgLoopCall>(*session_, *queue_)) {}
  PgWorker(PgWorker&&) noexcept = default;
  PgWorker& operator=(PgWorker&&) = delete;
  ~PgWorker() {
    if (loop_call_) loop_call_->stop_watching();
  }

  bool has_pending_data() const { return !session_->reusable(); }
  PgSession& session() noexcept { return *session_; }
  BlockingQueue& queue() noexcept { return *queue_; }
  const std::shared_ptr<PgLoopCall>& loop_call() const noexcept { return loop_call_; }

 private:
  /// About what it takes the event loop to wake, resume a caller and send its next call.
  static constexpr Duration idle_spin = std::chrono::microseconds(60);

  std::unique_ptr<PgSession> session_;
  std::unique_ptr<BlockingQueue> queue_;
  std::shared_ptr<PgLoopCall> loop_call_;
};

template <>
inline constexpr PoolInfo::Kind listed_as<PgWorker> = PoolInfo::Kind::Postgres;
template <>
inline constexpr bool (*connection_limit_test<PgWorker>)(const DbError&) = is_connection_limit;

inline PgWorker& worker_of(const ErasedLease& lease) noexcept {
  return PooledConnectionOf<PgWorker>::in(*lease.connection());
}

}  // namespace copool::detail

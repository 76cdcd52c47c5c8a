#pragma once

#include "core/thread/worker_thread.hpp"
#include "postgres/connection/session.hpp"

#include <copool/pool/detail/handle.hpp>

namespace copool::detail {

/// What a server's pool holds: a connection, and the thread that runs its closures.
class PgWorker {
 public:
  PgWorker(std::unique_ptr<PgSession> session, ThreadGroup& threads);

  bool has_pending_data() const { return !session_->reusable(); }
  PgSession& session() noexcept { return *session_; }
  /// Has the thread run `job`, which may destroy the link. False if the system has no thread.
  bool post(std::move_only_function<void()> job);

 private:
  struct Mailbox;

  std::unique_ptr<PgSession> session_;
  std::shared_ptr<Mailbox> mailbox_;
  std::unique_ptr<WorkerThread> strand_;
};

template <>
inline constexpr PoolInfo::Kind listed_as<PgWorker> = PoolInfo::Kind::Postgres;
template <>
inline constexpr bool (*connection_limit_test<PgWorker>)(const DbError&) = is_connection_limit;

inline PgWorker& worker_of(const ErasedLease& lease) noexcept {
  return PooledConnectionOf<PgWorker>::in(*lease.slot());
}

}  // namespace copool::detail

#pragma once

#include "core/strand.hpp"
#include "postgres/session.hpp"

#include <copool/pool/detail/handle.hpp>

namespace copool::detail {

/// What a server's pool holds: a connection, and the thread that runs its closures.
class PgLink {
 public:
  PgLink(std::unique_ptr<PgSession> session, ThreadGroup& threads);

  bool has_pending_data() const { return !session_->reusable(); }
  PgSession& session() noexcept { return *session_; }
  /// Has the thread run `job`, which may destroy the link. False if the system has no thread.
  bool post(std::move_only_function<void()> job);

 private:
  struct Mailbox;

  std::unique_ptr<PgSession> session_;
  std::shared_ptr<Mailbox> mailbox_;
  std::unique_ptr<Strand> strand_;
};

template <>
inline constexpr PoolInfo::Kind listed_as<PgLink> = PoolInfo::Kind::Postgres;
template <>
inline constexpr bool (*connection_limit_test<PgLink>)(const DbError&) = is_connection_limit;

inline PgLink& link_of(const Loan& loan) noexcept { return SlotOf<PgLink>::in(*loan.slot()); }

}  // namespace copool::detail

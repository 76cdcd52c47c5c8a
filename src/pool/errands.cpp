#include "pool/engine.hpp"

#include <boost/asio/bind_cancellation_slot.hpp>
#include <boost/asio/co_spawn.hpp>
#include <boost/asio/post.hpp>

namespace copool::detail {

/// How long a pool stays at the size that the server allowed before it tries for one more.
constexpr Duration server_limit_retry = std::chrono::seconds(1);

PoolErrand::~PoolErrand() {
  if (finished) return;
  // Only the destruction of its context drops a coroutine half way.
  {
    PoolEngine::Later later(*pool);
    const Lock lock(pool->mutex_);
    if (queued()) pool->errands_.remove(*this);
    pool->shut_for_context(later);
  }
  stop = Stop::Abandoned;
  pool->finish(*this, std::unexpected(DbError(DbError::Closed, "the context was destroyed")));
}

Duration PoolEngine::errand_limit() const noexcept {
  const Duration limit = options_.checkout_timeout;
  return limit > Duration::zero() ? limit : PoolOptions().checkout_timeout;
}

void PoolEngine::connect(Claim* sponsor, Later& later) {
  auto errand = std::make_shared<PoolErrand>();
  errand->pool = shared_from_this();
  errand->number = ++last_connect_;
  errand->began_alone = connecting_ == 0;
  errand->arrived = clock_->now();
  errand->deadline = after(errand->arrived, errand_limit());
  if (sponsor != nullptr) {
    errand->deadline = std::max(errand->deadline, sponsor->deadline);
    errand->sponsor = sponsor;
    sponsor->connect = errand.get();
  }
  errands_.push(*errand);
  ++connecting_;
  ++size_;
  later.add([this, errand] { asio::post(strand_, [this, errand] { run(errand); }); });
}

void PoolEngine::reset(std::unique_ptr<Slot> slot, TimePoint now, Later& later) {
  auto errand = std::make_shared<PoolErrand>();
  errand->pool = shared_from_this();
  errand->slot = std::move(slot);
  errand->deadline = after(now, errand_limit());
  errands_.push(*errand);
  set_alarm();
  // Dispatched, so that a reset with nothing to do has ended before the caller's next `get`.
  later.add([this, errand] { asio::dispatch(strand_, [this, errand] { run(errand); }); });
}

void PoolEngine::stop(PoolErrand& errand, Stop why, Later& later) {
  later.add([this, why, weak = errand.weak_from_this()] {
    asio::post(strand_, [why, weak] {
      const auto running = weak.lock();
      if (!running || running->finished) return;
      running->stop = why;
      running->signal.emit(asio::cancellation_type::terminal);
    });
  });
}

void PoolEngine::run(const std::shared_ptr<PoolErrand>& errand) {
  const auto stopped = [this, errand](const std::exception_ptr&) {
    if (errand->finished) return;
    finish(*errand, std::unexpected(error(DbError::Cancelled, "it was stopped before it began")));
  };
  if (errand->stop != Stop::None) return stopped(nullptr);
  asio::co_spawn(strand_, perform(*errand),
                 asio::bind_cancellation_slot(errand->signal.slot(), stopped));
}

asio::awaitable<void> PoolEngine::perform(PoolErrand& errand) {
  Result<void> outcome;
  try {
    if (errand.number == 0) {
      const bool clean = co_await driver_.reset(*errand.slot);
      if (!clean) outcome = std::unexpected(error(DbError::Other, "reset gave false"));
    } else {
      if (options_.breaker) {
        Result<Pass> pass = Pass::request(options_.breaker->circuit_);
        if (!pass) co_return finish(errand, std::unexpected(std::move(pass.error())));
        errand.pass.emplace(std::move(*pass));
      }
      Result<std::unique_ptr<Slot>> made = co_await driver_.connect();
      if (made) {
        errand.slot = std::move(*made);
      } else {
        outcome = std::unexpected(std::move(made.error()));
      }
    }
  } catch (...) {
    const DbError thrown = current_error(errand.number == 0 ? "reset" : "connect");
    outcome = std::unexpected(thrown.exception() ? thrown.with_kind(DbError::Acquire) : thrown);
  }
  finish(errand, std::move(outcome));
}

void PoolEngine::finish(PoolErrand& errand, Result<void> outcome) {
  errand.finished = true;
  if (errand.number == 0) return finish_reset(errand, outcome);
  if (!outcome && errand.stop == Stop::TimedOut) {
    outcome = std::unexpected(error(DbError::Timeout, "the checkout timed out while connecting"));
  }
  finish_connect(errand, std::move(outcome));
}

void PoolEngine::finish_connect(PoolErrand& errand, Result<void> outcome) {
  const bool wanted = errand.stop == Stop::None || errand.stop == Stop::TimedOut;
  const bool at_limit = !outcome && driver_.is_connection_limit != nullptr &&
                        driver_.is_connection_limit(outcome.error());
  // A server that is full but serves this pool is healthy, so the breaker does not hear of it.
  const bool healthy = at_limit && meter_.read().total > 0;
  if (errand.pass && wanted && !healthy) errand.pass->report(outcome ? nullptr : &outcome.error());
  if (wanted) reachable_ = outcome || healthy;
  const bool attempted = errand.pass || !options_.breaker;
  errand.pass.reset();
  if (outcome) {
    meter_.created();
    call("the on_create hook", driver_.hooks.on_create, *errand.slot);
  }

  const TimePoint now = clock_->now();
  Later later(*this);
  const Lock lock(mutex_);
  if (errand.queued()) errands_.remove(errand);
  --connecting_;
  if (outcome) {
    if (const Duration life = options_.max_lifetime; life != no_timeout) {
      std::uniform_int_distribution<Duration::rep> early(0, life.count() / 10);
      errand.slot->retires = after(now, life - Duration(early(jitter_)));
    }
    if (server_limit_) raise_limit();
    place(std::move(errand.slot), errand.sponsor, now, later);
  } else {
    --size_;
    if (at_limit && lower_limit(errand, outcome.error(), now, later)) {
      if (Claim* const claim = std::exchange(errand.sponsor, nullptr)) {
        claim->connect = nullptr;
        stalled_.push_back(claim);
      }
    } else if (errand.sponsor != nullptr) {
      refuse(*errand.sponsor, outcome.error(), later);
    } else if (wanted && attempted) {
      later.add([this, why = outcome.error()] { log_.warn("could not connect: {}", why); });
    }
  }

  settle_watches(
      [&](Watch& watch) -> Verdict {
        if (errand.number > watch.last_connect) return std::nullopt;
        if (watch.so_far && outcome) ++*watch.so_far;
        if (watch.so_far && !outcome) watch.so_far = std::unexpected(outcome.error());
        if (--watch.unfinished > 0) return std::nullopt;
        return watch.so_far;
      },
      later);
  rebalance(later);
}

bool PoolEngine::lower_limit(const PoolErrand& errand, const DbError& cause, TimePoint now,
                             Later& later) {
  // Connects that overlap count against each other, and may all fail though there is room for some.
  const bool overlapped = !errand.began_alone || errand.number != last_connect_;
  const bool worth_waiting = size_ > 0 || overlapped;
  if (worth_waiting && !server_limit_) {
    later.add([this, cause] {
      log_.warn("the server allows fewer connections than max_size, so calls wait: {}", cause);
    });
  }
  server_limit_ = {std::max<std::size_t>(size_, 1), after(now, server_limit_retry), cause};
  return worth_waiting;
}

void PoolEngine::raise_limit() {
  server_limit_->retry = never;
  // It ends only once the pool is full, or each retry at the last step would log it anew.
  if (server_limit_->size < options_.max_size) {
    ++server_limit_->size;
  } else if (size_ - connecting_ == options_.max_size) {
    server_limit_.reset();
  }
}

void PoolEngine::finish_reset(PoolErrand& errand, const Result<void>& outcome) {
  if (errand.stop == Stop::TimedOut) {
    log_.warn("a reset took more than {}", describe(errand_limit()));
  } else if (!outcome && outcome.error().exception() && errand.stop == Stop::None) {
    log_.warn("{}", outcome.error().message());
  }
  const TimePoint now = clock_->now();
  const bool reusable =
      outcome && errand.stop == Stop::None && now < errand.slot->retires && !is_dirty(*errand.slot);
  {
    Later later(*this);
    const Lock lock(mutex_);
    if (errand.queued()) errands_.remove(errand);
    if (reusable) {
      place(std::move(errand.slot), nullptr, now, later);
    } else {
      destroy(std::move(errand.slot), later);
    }
    rebalance(later);
  }
  call("the after_release hook", driver_.hooks.after_release);
}

}  // namespace copool::detail

#include "stream/stream.hpp"

#include "core/errors.hpp"
#include "core/log.hpp"

#include <cassert>

namespace copool::detail {
namespace {

// A chunk ends at the first of these limits that it reaches.
constexpr std::size_t most_chunk_rows = 1000;
constexpr std::size_t most_chunk_bytes = std::size_t{256} * 1024;
constexpr Duration longest_chunk = std::chrono::milliseconds(100);

/// How long a server has to act on a cancel request before the socket is closed.
constexpr Duration cancel_grace = std::chrono::seconds(1);

DbError inherited_stream() {
  return {DbError::Closed, "the stream was made before a fork, and goes on in the parent only"};
}

}  // namespace

/// One trip to a blocking thread.
class Stream::ChunkRead final : public Returning<Result<void>>, private BlockingJob {
 public:
  ChunkRead(std::shared_ptr<Stream> stream, RowAppender appender)
      : stream_(std::move(stream)), appender_(appender) {}

 private:
  void start() noexcept override {
    if (std::shared_ptr(stream_)->queue_->post(*this)) return;
    result_ = std::unexpected(DbError(DbError::Other, "cannot start a thread for a stream"));
    deliver();
  }
  void cancel(Stop why) noexcept override {
    const std::shared_ptr<Stream> stream = stream_;
    stream->end(stop_error(why));
    if (why == Stop::ContextDestroyed) stream->source_->disconnect();
    stream->queue_->cancel(*this, why);
  }
  bool fail_after_fork() noexcept override {
    std::construct_at(&result_, std::unexpected(inherited_stream()));
    return true;
  }
  void run() noexcept override { result_ = stream_->read(appender_); }
  void finish() noexcept override { deliver(); }
  Result<void> take_result() override {
    return result_ ? std::move(*result_) : std::unexpected(stop_error(stop.reason()));
  }

  const std::shared_ptr<Stream> stream_;
  const RowAppender appender_;
  std::optional<Result<void>> result_;
};

asio::awaitable<Result<void>> read_chunk(std::shared_ptr<Stream> stream, RowAppender appender) {
  return Stream::next(std::move(stream), appender);
}

Stream::Stream(const StreamSettings& settings, const Semaphore& permits,
               std::unique_ptr<StreamSource> source, std::source_location where)
    : binding_(std::in_place, settings.executor),
      run_timeout_(settings.run_timeout),
      idle_timeout_(settings.idle_timeout),
      where_(where),
      permits_(permits),
      queue_(std::in_place, settings.blocking_executor, binding_->threads()),
      source_(std::move(source)) {
  if (settings.blocking_executor) blocking_binding_.emplace(settings.blocking_executor);
}

void Stream::start() {
  const Lock lock(mutex_);
  alarm_ = binding_->make_alarm(weak_from_this(), [this] { on_alarm(); });
  binding_->on_shutdown(weak_from_this(), [this] { on_shutdown(*binding_); });
  if (!blocking_binding_) return;
  blocking_binding_->on_shutdown(weak_from_this(), [this] { on_shutdown(*blocking_binding_); });
}

std::optional<Result<void>> Stream::begin_next() {
  if (inherited()) return std::unexpected(inherited_stream());
  const Lock lock(mutex_);
  if (error_) return std::unexpected(*error_);
  if (in_next_) {
    return std::unexpected(DbError(
        DbError::Interact,
        fmt::format("the stream made at {} already has a next() running", describe(where_))));
  }
  if (phase_ == Phase::Closed) return Result<void>();
  in_next_ = true;
  return std::nullopt;
}

asio::awaitable<Result<void>> Stream::next(std::shared_ptr<Stream> self, RowAppender appender) {
  const asio::cancellation_state caller = co_await asio::this_coro::cancellation_state;
  if (std::optional<Result<void>> known = self->begin_next()) co_return std::move(*known);

  // If this coroutine is destroyed before its end, rows may have been lost.
  Result<void> result = std::unexpected(stop_error(Stop::Cancelled));
  const std::shared_ptr<void> at_exit(nullptr, [&stream = *self, &result](void*) {
    if (stream.inherited()) return;
    if (!result) stream.end(result.error());
    const Lock lock(stream.mutex_);
    stream.in_next_ = false;
  });
  // After a cancellation, a further co_await would throw.
  const auto unless_cancelled = [&](Result<void> step) -> Result<void> {
    if (!step || caller.cancelled() == asio::cancellation_type::none) return step;
    return std::unexpected(stop_error(Stop::Cancelled));
  };

  Result<void> step;
  if (self->opened_at() == never) {
    Result<Permit> permit = co_await self->permits_->acquire({}, self->where_);
    step = unless_cancelled(self->keep_permit(std::move(permit)));
    if (step) {
      Result<void> prepared = co_await self->source_->prepare(*self);
      step = unless_cancelled(std::move(prepared));
    }
  }
  if (step) step = co_await await_operation<ChunkRead>(self, appender);
  result = step;
  co_return step;
}

Result<void> Stream::keep_permit(Result<Permit> permit) {
  if (inherited()) return std::unexpected(inherited_stream());
  const Lock lock(mutex_);
  if (error_) return std::unexpected(*error_);
  if (!permit) return std::unexpected(std::move(permit.error()));
  permit_ = std::move(*permit);
  return {};
}

Result<void> Stream::open_source(const std::function<void()>& open) {
  const std::scoped_lock in_source(source_mutex_);
  // The call that runs `open` has a timeout of its own.
  if (Result<void> entered = enter(Phase::Idle, no_timeout); !entered) return entered;
  open();
  return enter(Phase::Idle, idle_timeout_);
}

Result<void> Stream::enter(Phase phase, Duration timeout) {
  const Lock lock(mutex_);
  if (error_) return std::unexpected(*error_);
  assert(phase_ != Phase::Closed && permit_);
  if (phase_ == Phase::Unopened) opened_at_ = binding_->now();
  phase_ = phase;
  set_deadline(timeout);
  return {};
}

Result<void> Stream::read(const RowAppender& appender) {
  const std::scoped_lock in_source(source_mutex_);
  if (Result<void> entered = enter(Phase::Reading, run_timeout_); !entered) return entered;

  bool more = true;
  Result<void> outcome = attempt([&] {
    Cursor& cursor = source_->cursor(stop_);
    const TimePoint ends = binding_->now() + longest_chunk;
    for (std::size_t rows = 0, bytes = 0; rows < most_chunk_rows && bytes < most_chunk_bytes;) {
      more = appender.append(appender.rows, cursor);
      if (!more || binding_->now() >= ends) return;
      ++rows;
      bytes += cursor.row_size();
    }
  });
  if (outcome && more) outcome = enter(Phase::Idle, idle_timeout_);
  return outcome && more ? outcome : close_source(std::move(outcome));
}

Result<void> Stream::close_source(Result<void> outcome) noexcept {
  bool is_open = false;
  {
    const Lock lock(mutex_);
    is_open = phase_ == Phase::Idle || phase_ == Phase::Reading;
    // The reason that it was ended for says more than the interruption that followed.
    if (error_) outcome = std::unexpected(*error_);
  }
  if (is_open) outcome = source_->close(std::move(outcome));

  Permit freed;
  const Lock lock(mutex_);
  if (!outcome && !error_ && phase_ != Phase::Closed) error_ = outcome.error();
  phase_ = Phase::Closed;
  opened_at_ = never;
  alarm_.reset();
  freed = std::move(permit_);
  return outcome;
}

void Stream::end(const DbError& reason) noexcept {
  if (inherited()) return;
  Permit freed;
  Phase phase = Phase::Closed;
  {
    const Lock lock(mutex_);
    // Until `next` has returned the last rows, they can still be lost.
    if (error_ || (phase_ == Phase::Closed && !in_next_)) return;
    error_ = reason;
    phase = phase_;
    if (phase == Phase::Unopened) freed = std::move(permit_);
    if (phase == Phase::Reading) set_deadline(cancel_grace);
  }
  stop_.request(Stop::Cancelled);
  // A chunk that is being read closes the source when it ends.
  if (phase == Phase::Reading) source_->interrupt();
  if (phase != Phase::Idle) return;
  closer_.stream = shared_from_this();
  if (queue_->post(closer_)) return;
  closer_.run();
  closer_.finish();
}

void Stream::Closer::run() noexcept {
  const std::scoped_lock in_source(stream->source_mutex_);
  std::ignore = stream->close_source({});
}

void Stream::end_and_wait(const DbError& reason) noexcept {
  end(reason);
  source_->disconnect();
  const std::scoped_lock in_source(source_mutex_);
  std::ignore = close_source({});
}

void Stream::end_and_free_if_idle(const DbError& reason) noexcept {
  end(reason);
  const std::unique_lock in_source(source_mutex_, std::try_to_lock);
  if (in_source) std::ignore = close_source({});
}

TimePoint Stream::opened_at() const noexcept {
  const Lock lock(mutex_);
  return opened_at_;
}

void Stream::set_deadline(Duration timeout) {
  deadline_ = after(binding_->now(), timeout);
  if (alarm_) alarm_->fire_by(deadline_);
}

void Stream::on_alarm() {
  if (inherited()) return;
  bool ended = false;
  bool reading = false;
  {
    const Lock lock(mutex_);
    if (!alarm_) return;
    const bool due = deadline_ <= binding_->now();
    alarm_->set(due ? never : deadline_);
    if (!due) return;
    ended = error_.has_value();
    reading = phase_ == Phase::Reading;
  }
  if (ended) return source_->disconnect();
  end({DbError::Timeout,
       reading
           ? fmt::format("the run timeout of {} passed in a next() of the stream made at {}",
                         describe(run_timeout_), describe(where_))
           : fmt::format("the stream made at {} went without a next() for {} (stream_idle_timeout)",
                         describe(where_), describe(idle_timeout_))});
}

void Stream::on_shutdown(ContextBinding& destroyed) noexcept {
  if (inherited()) return;
  end_and_wait(context_destroyed());
  queue_->shut_down();
  destroyed.drop_executor();
}

}  // namespace copool::detail

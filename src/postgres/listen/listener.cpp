#include "postgres/listen/listener.hpp"

#include "core/errors.hpp"
#include "postgres/connection/sql_text.hpp"
#include "postgres/listen/listen_connect.hpp"

#include <copool/core/detail/closure.hpp>

#include <fcntl.h>
#include <unistd.h>

#include <boost/asio/post.hpp>

namespace copool {
namespace detail {
namespace {

/// Reading goes on past this, since the server's own queue is shared with every other listener.
constexpr std::size_t most_queued_bytes = std::size_t{8} * 1024 * 1024;
constexpr Duration first_retry_delay = std::chrono::milliseconds(100);
constexpr Duration role_check_interval = std::chrono::seconds(5);
constexpr Duration longest_retry_delay = std::chrono::seconds(2);

std::size_t bytes_of(const PgNotification& notification) noexcept {
  return sizeof notification + notification.channel.size() + notification.payload.size();
}

}  // namespace

class PgListenerImpl::Next final : public Returning<Result<PgNotification>>, public Waiter {
 public:
  explicit Next(std::shared_ptr<PgListenerImpl> listener) : listener_(std::move(listener)) {}

  void finish(Result<PgNotification> outcome) {
    outcome_ = std::move(outcome);
    deliver();
  }

 private:
  void start() noexcept override {
    const std::shared_ptr<PgListenerImpl> listener = listener_;  // `wait` may end this operation
    listener->wait(*this);
  }
  void cancel(Stop /*why*/) noexcept override {
    const std::shared_ptr<PgListenerImpl> listener = listener_;
    listener->withdraw(*this);
  }
  Result<PgNotification> take_result() override { return std::move(outcome_); }

  const std::shared_ptr<PgListenerImpl> listener_;
  Result<PgNotification> outcome_;
};

PgListenerImpl::~PgListenerImpl() { stop_->request(Stop::Cancelled); }

void PgListenerImpl::start() {
  binding_->on_shutdown(weak_from_this(), [this] { close(context_destroyed()); });
  const Lock lock(mutex_);
  socket_.emplace(binding_->executor());
  retry_ = binding_->make_alarm(weak_from_this(), [this] {
    const Lock retrying(mutex_);
    if (!end_) connection_ ? check_role() : connect();
  });
  connect();
}

void PgListenerImpl::connect() {
  try {
    binding_->threads().spawn(
        [weak = weak_from_this(), target = target_, channels = channels_, stop = stop_] {
          Result<PgEndpoint> outcome;
          try {
            outcome = connect_and_listen(target, channels, *stop);
          } catch (...) {
            outcome = std::unexpected(current_error("the connect").with_kind(DbError::Acquire));
          }
          if (const auto self = weak.lock()) self->connected(std::move(outcome));
        });
  } catch (...) {
    retry_later(current_error("starting a thread"));
  }
}

void PgListenerImpl::connected(Result<PgEndpoint> outcome) {
  const Lock lock(mutex_);
  if (end_) return;
  // A working connection is given up only for a server that can write.
  if (connection_ && (!outcome || outcome->read_only)) return;
  disconnect();
  if (!outcome && outcome.error().kind() != DbError::Acquire) {
    return end(outcome.error().with_context(target_.shared->options.name));
  }
  if (!outcome) return retry_later(outcome.error());

  const int duplicate = ::fcntl(PQsocket(outcome->connection.get()), F_DUPFD_CLOEXEC, 0);
  boost::system::error_code problem(duplicate < 0 ? errno : 0, boost::system::system_category());
  // NOLINTNEXTLINE(bugprone-unused-return-value): some versions of Asio also return `problem`
  if (!problem) socket_->assign(duplicate, problem);
  if (problem) {
    if (duplicate >= 0) ::close(duplicate);
    return retry_later({DbError::Acquire, "watching the socket: " + problem.message()});
  }
  connection_ = std::move(outcome->connection);
  retry_->set(after(binding_->now(), role_check_interval));
  retry_delay_ = Duration::zero();
  add({.missed = true});
  read();
}

void PgListenerImpl::check_role() {
  retry_->set(after(binding_->now(), role_check_interval));
  // `read` takes the answer. This sends nothing while an earlier question is unanswered.
  PQsendQuery(connection_.get(), "SHOW transaction_read_only");
}

void PgListenerImpl::retry_later(const DbError& cause) {
  if (retry_delay_ == Duration::zero()) {
    target_.shared->log.warn("a listener cannot connect, and will keep trying: {}", cause);
  }
  retry_delay_ = std::clamp(2 * retry_delay_, first_retry_delay, longest_retry_delay);
  retry_->set(after(binding_->now(), retry_delay_));
}

void PgListenerImpl::read() {
  PGconn* const pg = connection_.get();
  const bool alive = PQconsumeInput(pg) == 1;
  while (alive && PQisBusy(pg) == 0) {
    const PgResult answer(PQgetResult(pg));
    if (!answer) break;
    if (first_value(answer) == "on") connect();
  }
  bool any = false;
  while (const std::unique_ptr<PGnotify, FreeWith<PQfreemem>> one{PQnotifies(pg)}) {
    add({.channel = one->relname, .payload = one->extra, .sender_pid = one->be_pid});
    any = true;
  }
  serve();
  if (!alive) {
    target_.shared->log.warn("a listener lost its connection: {}", one_line(PQerrorMessage(pg)));
    disconnect();
    return connect();
  }

  auto again = [weak = weak_from_this(), generation = generation_](const auto&... /*error*/) {
    const auto self = weak.lock();
    if (!self) return;
    const Lock lock(self->mutex_);
    if (self->generation_ == generation) self->read();
  };
  // TLS may hold more than the socket shows, so it waits only after a read that brought nothing.
  if (any) {
    asio::post(socket_->get_executor(), std::move(again));
  } else {
    socket_->async_wait(asio::posix::stream_descriptor::wait_read, std::move(again));
  }
}

void PgListenerImpl::add(PgNotification notification) {
  if (queued_bytes_ >= most_queued_bytes) notification = {.missed = true};
  if (notification.missed && !queue_.empty() && queue_.back().missed) return;
  queued_bytes_ += bytes_of(notification);
  queue_.push_back(std::move(notification));
}

void PgListenerImpl::serve() {
  while (!waiters_.empty() && (!queue_.empty() || end_)) {
    auto& next = static_cast<Next&>(*waiters_.pop());
    if (queue_.empty()) {
      next.finish(std::unexpected(*end_));
    } else {
      queued_bytes_ -= bytes_of(queue_.front());
      next.finish(std::move(queue_.front()));
      queue_.pop_front();
    }
  }
}

void PgListenerImpl::wait(Next& next) {
  const Lock lock(mutex_);
  waiters_.push(next);
  serve();
}

void PgListenerImpl::withdraw(Next& next) {
  const Lock lock(mutex_);
  if (!next.queued()) return;
  waiters_.remove(next);
  next.finish(std::unexpected(target_.shared->error(DbError::Cancelled, "the wait was cancelled")));
}

void PgListenerImpl::disconnect() noexcept {
  ++generation_;
  boost::system::error_code ignored;
  // NOLINTNEXTLINE(bugprone-unused-return-value): some versions of Asio also return `ignored`
  if (socket_) socket_->close(ignored);
  connection_.reset();
}

void PgListenerImpl::reconnect() {
  const Lock lock(mutex_);
  if (!connection_) return;
  disconnect();
  connect();
}

void PgListenerImpl::end(DbError reason) noexcept {
  if (!end_) end_ = std::move(reason);
  stop_->request(Stop::Cancelled);
  disconnect();
  socket_.reset();
  retry_.reset();
  if (binding_) binding_->drop_executor();
  serve();
}

void PgListenerImpl::close(DbError reason) noexcept {
  const Lock lock(mutex_);
  end(std::move(reason));
}

}  // namespace detail

asio::awaitable<Result<PgNotification>> PgListener::next() const {
  return detail::await_operation<detail::PgListenerImpl::Next>(impl_);
}

}  // namespace copool

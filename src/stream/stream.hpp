#pragma once

#include "core/async/context_binding.hpp"
#include "core/thread/blocking_queue.hpp"

#include <copool/core/row_stream.hpp>
#include <copool/pool/semaphore.hpp>

namespace copool::detail {

/// Where a stream's rows come from. Each database has one kind.
class StreamSource {
 public:
  virtual ~StreamSource() = default;

  /// Runs on the caller's executor, before the first chunk. It may call `Stream::open_source`.
  virtual asio::awaitable<Result<void>> prepare(Stream& stream) = 0;

  // These two block, and never run at the same time.
  /// Starts the query if need be, or throws. Its work ends when `stop` is requested.
  virtual Cursor& cursor(StopFlag& stop) = 0;
  /// Frees the connection. It is told how the stream ended, and returns the final outcome.
  virtual Result<void> close(Result<void> outcome) noexcept = 0;

  // Any thread may call these, to end a chunk that does not respond to its stop flag.
  virtual void interrupt() noexcept {}
  virtual void disconnect() noexcept {}
  /// Whether it keeps a SQLite WAL from starting again.
  virtual bool holds_wal() const noexcept { return false; }
};

/// What a pool's streams have in common.
struct StreamSettings {
  asio::any_io_executor executor;
  /// Where chunks are read. If it is empty, each takes a thread for as long as it runs.
  asio::any_io_executor blocking_executor;
  Duration run_timeout;
  Duration idle_timeout;
};

/// The state of a `RowStream`: its deadlines, its permit, and how it ended. Thread-safe.
class Stream : public std::enable_shared_from_this<Stream> {
 public:
  Stream(const StreamSettings& settings, const Semaphore& permits,
         std::unique_ptr<StreamSource> source, std::source_location where);
  /// A stream whose `next` fails with `error`.
  explicit Stream(DbError error) : error_(std::move(error)) {}
  /// Call once, before anything else.
  void start();

  static asio::awaitable<Result<void>> next(std::shared_ptr<Stream> self, RowAppender appender);

  /// For `StreamSource::prepare`, on a blocking thread: runs `open` unless the stream has ended.
  Result<void> open_source(const std::function<void()>& open);

  /// Makes the stream fail with `reason`, unless it has ended. Its connection is freed soon after.
  void end(const DbError& reason) noexcept;
  /// The same, but blocks until the connection has been freed.
  void end_and_wait(const DbError& reason) noexcept;
  /// The same, but leaves a chunk that is being read to free the connection itself.
  void end_and_free_if_idle(const DbError& reason) noexcept;

  /// When it got its connection. `never` if it has none.
  TimePoint opened_at() const noexcept;
  bool holds_wal() const noexcept { return source_ && source_->holds_wal(); }

 private:
  class ChunkRead;

  /// Frees the connection off the event loop.
  struct Closer final : BlockingJob {
    void run() noexcept override;
    void finish() noexcept override { const std::shared_ptr<Stream> last = std::move(stream); }
    std::shared_ptr<Stream> stream;
  };

  enum class Phase : std::uint8_t {
    Unopened,
    Idle,
    Reading,
    Closed,  ///< The connection has been freed.
  };

  /// What `next` returns without reading, if anything.
  std::optional<Result<void>> begin_next();
  Result<void> keep_permit(Result<Permit> permit);
  Result<void> read(const RowAppender& appender);
  /// Fails if the stream has ended. Otherwise it begins that phase, which may last for `timeout`.
  Result<void> enter(Phase phase, Duration timeout);
  /// The caller holds `source_mutex_`.
  Result<void> close_source(Result<void> outcome) noexcept;
  void set_deadline(Duration timeout) REQUIRES(mutex_);
  void on_alarm();
  void on_shutdown(ContextBinding& destroyed) noexcept;
  /// In a child process the connection is the parent's, and the locks may be held for ever.
  bool inherited() const noexcept { return fork_count() != forks_at_start_; }

  std::optional<ContextBinding> binding_;
  std::optional<ContextBinding> blocking_binding_;
  const std::uint64_t forks_at_start_ = fork_count();
  const Duration run_timeout_{};
  const Duration idle_timeout_{};
  const std::source_location where_;
  const std::optional<Semaphore> permits_;
  std::optional<BlockingQueue> queue_;
  Closer closer_;
  StopFlag stop_;

  /// Held while a thread blocks in the source. It is taken before `mutex_`.
  std::mutex source_mutex_;
  const std::unique_ptr<StreamSource> source_;

  mutable Mutex mutex_;
  Phase phase_ GUARDED_BY(mutex_) = Phase::Unopened;
  std::optional<DbError> error_ GUARDED_BY(mutex_);
  bool in_next_ GUARDED_BY(mutex_) = false;
  Permit permit_ GUARDED_BY(mutex_);
  TimePoint opened_at_ GUARDED_BY(mutex_) = never;
  TimePoint deadline_ GUARDED_BY(mutex_) = never;
  std::unique_ptr<Alarm> alarm_ GUARDED_BY(mutex_);
};

}  // namespace copool::detail

#include <copool/sqlite/blocking_db.hpp>

#include "sqlite/db_pool_impl.hpp"

#include <boost/asio/co_spawn.hpp>
#include <future>

namespace copool {

/// A pool with an event loop of its own, whose thread serves the deadlines and the completions.
class BlockingDb::Impl {
 public:
  Impl(const std::filesystem::path& path, DbPoolOptions options, std::source_location where)
      : pool_(io_.get_executor(), std::move(options), where), loop_([this] { run_loop(); }) {
    opened_ = wait_for(pool_.open(path));
    if (!opened_) pool()->context().log.error("{}", opened_.error().message());
  }
  Impl(const Impl&) = delete;
  Impl& operator=(const Impl&) = delete;
  ~Impl() {
    std::ignore = wait_for(pool_.close());
    io_.stop();
    loop_.join();
  }

  const std::shared_ptr<detail::DbPoolImpl>& pool() const {
    return detail::PoolAccess::impl(pool_);
  }
  const Result<void>& opened() const noexcept { return opened_; }
  /// A child process lacks the loop's thread.
  bool inherited() const noexcept { return detail::fork_count() != forks_at_open_; }

 private:
  void run_loop() {
    const auto work = asio::make_work_guard(io_);
    // Only a user's move constructor can throw here, and that call then fails.
    while (!io_.stopped()) std::ignore = detail::attempt([&] { io_.run(); });
  }

  Result<void> wait_for(asio::awaitable<Result<void>> operation) {
    std::promise<Result<void>> promise;
    std::future<Result<void>> result = promise.get_future();
    asio::co_spawn(
        io_, std::move(operation),
        [done = std::move(promise)](const std::exception_ptr&, Result<void> value) mutable {
          done.set_value(std::move(value));
        });
    return result.get();
  }

  asio::io_context io_;
  const DbPool pool_;
  const std::uint64_t forks_at_open_ = detail::fork_count();
  Result<void> opened_;
  std::thread loop_;
};

BlockingDb::BlockingDb(const std::filesystem::path& path, DbPoolOptions options, Where where)
    : impl_(std::make_unique<Impl>(path, std::move(options), where)) {}

BlockingDb::BlockingDb(BlockingDb&& other) noexcept = default;

BlockingDb& BlockingDb::operator=(BlockingDb&& other) noexcept {
  BlockingDb previous(std::move(other));
  impl_.swap(previous.impl_);
  return *this;
}

BlockingDb::~BlockingDb() {
  // NOLINTNEXTLINE(bugprone-unused-return-value): a child must not close the parent's connections
  if (impl_ && impl_->inherited()) std::ignore = impl_.release();
}

Result<void> BlockingDb::opened() const {
  if (!impl_) return std::unexpected(DbError(DbError::Closed, "this BlockingDb was moved from"));
  if (!impl_->inherited()) return impl_->opened();
  return std::unexpected(DbError(
      DbError::Closed, "this BlockingDb was made before a fork, and only the parent can use it"));
}

void BlockingDb::wait(
    const std::function<void(const std::shared_ptr<detail::DbPoolImpl>&, Done)>& start) const {
  // A promise that is destroyed also makes its future ready.
  auto promise = std::make_shared<std::promise<void>>();
  const std::future<void> ended = promise->get_future();
  start(impl_->pool(), [done = std::move(promise)] { done->set_value(); });
  ended.wait();
}

}  // namespace copool

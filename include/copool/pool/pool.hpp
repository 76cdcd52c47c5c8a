#pragma once

#include <copool/pool/detail/handle.hpp>
#include <copool/pool/hooks.hpp>
#include <copool/pool/lease.hpp>
#include <copool/pool/options.hpp>

#include <concepts>

namespace copool {

/// A connection that a `Pool` can hold.
///
/// `has_pending_data()` is true if the connection cannot be reused, and is then destroyed. It may
/// be called under the pool's lock, so it must be quick and must not use the pool.
///
/// It may also have `asio::awaitable<bool> reset()`, which runs at each check-in. If that returns
/// false, throws or outlasts `checkout_timeout`, the connection is destroyed.
template <class C>
concept Poolable = std::move_constructible<C> && requires(const C& connection) {
  { connection.has_pending_data() } -> std::same_as<bool>;
};

/// A pool of any kind of connection. A cheap, copyable, thread-safe handle.
///
/// Each operation keeps the pool alive, completes on its caller's executor, and fails with
/// `Cancelled` if it is cancelled. The pool drains by itself when its last handle and lease are
/// gone.
template <class C>
class Pool {
  static_assert(Poolable<C>,
                "copool: Pool<C> needs a type that can be move-constructed, and that has "
                "the member `bool has_pending_data() const`.");

 public:
  /// Runs on a strand of the pool's executor. It is cancelled when it outlasts the checkout
  /// timeout or the pool drains, and its place counts towards `max_size` until it ends.
  using Connect = std::move_only_function<asio::awaitable<Result<C>>()>;

  /// Makes no connection.
  Pool(const asio::any_io_executor& executor, Connect connect, PoolOptions options = {},
       Hooks<C> hooks = {}, std::source_location where = std::source_location::current())
      : handle_(executor, driver(std::move(connect), std::move(hooks)), std::move(options), where) {
  }

  /// Makes `min_idle` connections, only logging a failure, and starts maintenance, which keeps the
  /// executor's `run()` going until the pool drains. `get` also works without it.
  asio::awaitable<void> start() const { return handle_.start(); }

  /// Leases an idle connection, else makes one if there is room, else waits in arrival order.
  /// Of `options` it uses `checkout_timeout` and `scope`. Errors: the connect's own, `Timeout`,
  /// `Overloaded`, `Draining`, and `Closed` if a drain began while it waited.
  asio::awaitable<Result<Lease<C>>> get(
      CallOptions options = {},
      std::source_location where = std::source_location::current()) const {
    return detail::check_out<Lease<C>>(handle_.impl(), options, where);
  }

  /// Connects, all at once, until the pool has `target` connections or is full. Returns how many
  /// were made, or the first error; those that were made stay.
  asio::awaitable<Result<std::size_t>> warm_up(std::size_t target) const {
    return handle_.warm_up(target);
  }

  /// Refuses checkouts permanently, fails the waiters with `Closed`, stops maintenance, and
  /// completes when every lease has ended and every connection is destroyed. Several callers may
  /// await it. After `Timeout` or `Cancelled` the drain goes on.
  asio::awaitable<Result<void>> drain(Duration timeout = no_timeout) const {
    return handle_.drain(timeout);
  }

  /// Takes no lock.
  PoolMetrics metrics() const noexcept { return handle_.metrics(); }

 private:
  friend detail::PoolHandle;
  using Pooled = detail::PooledConnectionOf<C>;

  static asio::awaitable<Result<std::unique_ptr<detail::PooledConnection>>> box(
      asio::awaitable<Result<C>> connecting) {
    Result<C> made = co_await std::move(connecting);
    if (!made) co_return std::unexpected(std::move(made.error()));
    co_return std::make_unique<Pooled>(std::move(*made));
  }

  static detail::Callback<detail::PooledConnection&> unbox(detail::Callback<C&> hook) {
    if (!hook) return nullptr;
    return [inner = std::move(hook)](detail::PooledConnection& connection) {
      return inner.run(Pooled::in(connection));
    };
  }

  static detail::Driver driver(Connect connect, Hooks<C> hooks) {
    detail::Driver erased{.kind = detail::listed_as<C>,
                          .is_connection_limit = detail::connection_limit_test<C>};
    erased.connect = [inner = std::move(connect)]() mutable {
      if (!inner) throw std::bad_function_call();
      return box(inner());
    };
    if constexpr (requires(C& connection) { connection.reset(); }) {
      static_assert(std::same_as<decltype(std::declval<C&>().reset()), asio::awaitable<bool>>,
                    "copool: a connection's reset() must give asio::awaitable<bool>.");
      erased.reset = [](detail::PooledConnection& connection) {
        return Pooled::in(connection).reset();
      };
    }
    erased.hooks = {std::move(hooks.before_acquire),     unbox(std::move(hooks.on_create)),
                    unbox(std::move(hooks.on_checkout)), unbox(std::move(hooks.on_checkin)),
                    std::move(hooks.after_release),      std::move(hooks.on_destroy)};
    return erased;
  }

  detail::PoolHandle handle_;
};

}  // namespace copool

#pragma once

#include <copool/sqlite/detail/cache.hpp>

#include <concepts>

namespace copool {

struct ReadCacheOptions {
  /// The most entries. The least recently used is dropped first.
  std::size_t capacity = 10'000;
  /// How long an entry lasts, from the start of its query. `no_timeout` is permanently.
  Duration ttl = std::chrono::minutes(1);
};

struct ReadCacheMetrics {
  std::size_t size = 0;
  std::uint64_t hits = 0;
  std::uint64_t misses = 0;
  /// Fewer than `misses` where they were shared.
  std::uint64_t queries = 0;
};

/// Keeps the results of one hot read, such as the user behind a token. A cheap, copyable,
/// thread-safe handle, which counts as a handle of the pool.
///
/// An entry is gone before a write through the pool, to a table that it read, is acknowledged. A
/// write from elsewhere shows only after `ttl`. Errors are not kept.
template <std::copy_constructible K, std::copy_constructible V, class Hash = std::hash<K>>
class ReadCache {
 public:
  /// `load` is `V(Connection&, const K&)`, or returns a `Result<V>`. It runs as a `try_read`,
  /// perhaps on several threads at once and after its caller has gone, so it must own what it uses.
  template <std::invocable<Connection&, const K&> F>
  ReadCache(const DbPool& pool, F load, ReadCacheOptions options = {})
      : cache_(pool, options,
               [inner = std::move(load)](Connection& db,
                                         const void* key) -> Result<detail::CacheValue> {
                 auto loaded = detail::invoke_closure(inner, db, *static_cast<const K*>(key));
                 if (!loaded) return std::unexpected(std::move(loaded.error()));
                 const bool holds_error = detail::holds_error(&loaded);
                 return detail::CacheValue{std::make_shared<const V>(std::move(*loaded)),
                                           holds_error};
               }) {}

  /// The value for `key`. Concurrent misses share one query, which runs with the `options` of the
  /// first and goes on if that caller cancels. Errors are those of `try_read`.
  asio::awaitable<Result<V>> get(
      K key, CallOptions options = {},
      std::source_location where = std::source_location::current()) const {
    return detail::await_operation<detail::Lookup<V>>(cache_, erased(std::move(key)), options,
                                                      where);
  }

  /// For changes that the pool cannot see. A query that is running is not kept either.
  void erase(K key) const { cache_.erase(erased(std::move(key))); }
  void clear() const { cache_.clear(); }

  ReadCacheMetrics metrics() const { return cache_.metrics(); }

 private:
  static detail::CacheKey erased(K key) {
    const std::size_t hash = Hash()(key);
    return {std::make_shared<const K>(std::move(key)), hash, [](const void* a, const void* b) {
              return *static_cast<const K*>(a) == *static_cast<const K*>(b);
            }};
  }

  detail::CacheHandle cache_;
};

}  // namespace copool

#pragma once

#include <copool/sqlite/db_pool.hpp>

namespace copool {

struct ReadCacheOptions {
  /// The most entries. The least recently used makes way.
  std::size_t capacity = 10'000;
  /// How long an entry lasts, from the start of its query. `no_timeout` is for good.
  Duration ttl = std::chrono::minutes(1);
};

struct ReadCacheMetrics {
  std::size_t size = 0;
  std::uint64_t hits = 0;
  std::uint64_t misses = 0;
  /// Fewer than `misses` where they were shared.
  std::uint64_t queries = 0;
};

namespace detail {

class Cache;
struct Flight;

/// A key or a value, with its type erased.
using Erased = std::shared_ptr<const void>;

struct CacheKey {
  Erased value;
  std::size_t hash;
  bool (*equal)(const void*, const void*);

  bool operator==(const CacheKey& other) const { return equal(value.get(), other.value.get()); }
};

class CacheHandle {
 public:
  using Load = std::function<Result<Erased>(Connection&, const void* key)>;
  CacheHandle(const DbPool& pool, ReadCacheOptions options, Load load);

  void erase(const CacheKey& key) const;
  void clear() const;
  ReadCacheMetrics metrics() const;

 private:
  friend class LookupBase;
  std::shared_ptr<Cache> cache_;
};

/// One `get`.
class LookupBase : public Operation, public Waiter {
 public:
  LookupBase(const CacheHandle& handle, CacheKey key, const CallOptions& options,
             std::source_location where)
      : cache_(handle.cache_),
        key_(std::move(key)),
        scope_(options.scope),
        request_{Lane::Read,
                 false,
                 {.timeout = options.timeout, .checkout_timeout = options.checkout_timeout},
                 where} {}

 protected:
  Result<Erased> found_;

 private:
  friend Cache;

  void start() noexcept final;
  void cancel(Stop why) noexcept final;

  const std::shared_ptr<Cache> cache_;
  const CacheKey key_;
  const ScopeRef scope_;
  const Request request_;
  /// The query that it waits for, and whether something had changed since that began.
  Flight* flight_ = nullptr;
  bool late_ = false;
};

template <class V>
class Lookup final : public Returning<Result<V>, LookupBase> {
 public:
  using Returning<Result<V>, LookupBase>::Returning;

 private:
  Result<V> take_result() override {
    if (!this->found_) return std::unexpected(std::move(this->found_.error()));
    return Result<V>(std::in_place, *static_cast<const V*>(this->found_->get()));
  }
};

}  // namespace detail
}  // namespace copool

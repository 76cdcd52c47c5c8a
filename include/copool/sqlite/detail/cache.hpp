#pragma once

#include <copool/sqlite/db_pool.hpp>

namespace copool {

struct ReadCacheOptions;
struct ReadCacheMetrics;

namespace detail {

class Cache;
struct PendingLoad;

/// A key or a value, with its type erased.
using Erased = std::shared_ptr<const void>;

struct CacheKey {
  Erased value;
  std::size_t hash;
  bool (*equal)(const void*, const void*);

  bool operator==(const CacheKey& other) const { return equal(value.get(), other.value.get()); }
};

/// What a cache's `load` function returned.
struct CacheValue {
  Erased value;
  /// It is a `std::expected` with an error of the user's own type.
  bool holds_error = false;
};

class CacheHandle {
 public:
  using Load = std::function<Result<CacheValue>(Connection&, const void* key)>;
  CacheHandle(const DbPool& pool, const ReadCacheOptions& options, Load load);
  // There is no move, so that no handle is ever empty.
  CacheHandle(const CacheHandle&) = default;
  CacheHandle& operator=(const CacheHandle&) = default;
  ~CacheHandle() = default;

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
             std::source_location where);

 protected:
  Result<Erased> found_;

 private:
  friend Cache;

  void start() noexcept final;
  void cancel(Stop why) noexcept final;

  const std::shared_ptr<Cache> cache_;
  const CacheKey key_;
  const ScopeRef scope_;
  const Call::Request request_;
  /// The query that it waits for, and whether something had changed since that began.
  PendingLoad* pending_ = nullptr;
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

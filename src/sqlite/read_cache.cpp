#include <copool/sqlite/read_cache.hpp>

#include "sqlite/connection/read_set.hpp"
#include "sqlite/db_pool_impl.hpp"

#include <list>
#include <unordered_map>

namespace copool::detail {

/// One query for one key, and those who wait for it.
struct PendingLoad {
  CacheKey key;
  TimePoint began;
  /// What has changed since then. Which of it matters is known only when the query has ended.
  TableSet changed;
  WaiterQueue waiters;
};

/// The entries and the running queries of a `ReadCache`. Thread-safe.
class Cache final : public CommitListener, public std::enable_shared_from_this<Cache> {
 public:
  Cache(std::shared_ptr<DbPoolImpl> impl, ReadCacheOptions options, CacheHandle::Load load)
      : impl_(std::move(impl)), options_(options), load_(std::move(load)) {
    impl_->context().notifier->add(*this, CommitNotifier::NotifyOrder::First);
  }
  ~Cache() { impl_->context().notifier->remove(*this); }

  void look_up(LookupBase& lookup) {
    Query query;
    {
      const Lock lock(mutex_);
      if (options_.ttl < Duration::zero()) {
        return finish(lookup, std::unexpected(
                                  DbError(DbError::Other, "the option ttl must not be negative")));
      }
      if (const Entry* entry = find(lookup.key_)) {
        ++metrics_.hits;
        return finish(lookup, entry->value);
      }
      ++metrics_.misses;
      const auto [at, fresh] = pending_loads_.try_emplace(lookup.key_);
      PendingLoad& pending = at->second;
      lookup.pending_ = &pending;
      lookup.late_ = !pending.changed.empty();
      pending.waiters.push(lookup);
      if (fresh) query = prepare(pending);
    }
    launch(std::move(query));
  }

  void withdraw(LookupBase& lookup, Stop why) {
    const Lock lock(mutex_);
    if (!lookup.queued()) return;
    lookup.pending_->waiters.remove(lookup);
    finish(lookup, std::unexpected(stop_error(why)));
  }

  void erase(const CacheKey& key) {
    const Lock lock(mutex_);
    if (const auto entry = by_key_.find(key); entry != by_key_.end()) drop(entry->second);
    if (const auto pending = pending_loads_.find(key); pending != pending_loads_.end()) {
      pending->second.changed.all = true;
    }
  }

  void changed(const TableSet& tables) noexcept override {
    const Lock lock(mutex_);
    for (auto& [key, pending] : pending_loads_) pending.changed.add(tables);
    // The writer is waiting, so entries are only marked here, a group at a time.
    std::erase_if(groups_, [&](const std::shared_ptr<Group>& group) {
      return group->stale = tables.affects(group->read);
    });
  }

  ReadCacheMetrics metrics() const {
    const Lock lock(mutex_);
    ReadCacheMetrics metrics = metrics_;
    for (const auto& group : groups_) metrics.size += group->entries;
    return metrics;
  }

 private:
  /// The entries that read the same tables.
  struct Group {
    TableSet read;
    std::size_t entries = 0;
    bool stale = false;
  };
  struct Entry {
    CacheKey key;
    Erased value;
    TimePoint expires;
    std::shared_ptr<Group> group;
  };
  struct Loaded {
    Erased value;
    TableSet read;
    bool may_keep = true;
  };
  struct Query {
    Returning<Result<Loaded>, Call>::Initiation call;
    PendingLoad* pending = nullptr;
  };
  struct ByHash {
    std::size_t operator()(const CacheKey& key) const noexcept { return key.hash; }
  };

  /// A query's handler. If it is destroyed with the pool's context instead, it fails the waiters.
  class LoadHandler {
   public:
    LoadHandler(std::shared_ptr<Cache> cache, PendingLoad& pending)
        : cache_(std::move(cache)), pending_(&pending) {}
    LoadHandler(LoadHandler&&) noexcept = default;
    ~LoadHandler() {
      if (cache_) (*this)(std::unexpected(stop_error(Stop::ContextDestroyed)));
    }
    void operator()(const Result<Loaded>& result) {
      std::exchange(cache_, nullptr)->finish_load(*pending_, result);
    }

   private:
    std::shared_ptr<Cache> cache_;
    PendingLoad* pending_;
  };

  void state_changed(bool) noexcept override { changed(TableSet::everything()); }

  static void finish(LookupBase& lookup, Result<Erased> result) {
    lookup.found_ = std::move(result);
    lookup.deliver();
  }

  const Entry* find(const CacheKey& key) REQUIRES(mutex_) {
    const auto found = by_key_.find(key);
    if (found == by_key_.end()) return nullptr;
    const auto entry = found->second;
    if (entry->group->stale || entry->expires <= impl_->now()) {
      drop(entry);
      return nullptr;
    }
    entries_.splice(entries_.begin(), entries_, entry);
    return &*entry;
  }

  void drop(std::list<Entry>::iterator entry) REQUIRES(mutex_) {
    if (--entry->group->entries == 0) std::erase(groups_, entry->group);
    by_key_.erase(entry->key);
    entries_.erase(entry);
  }

  void keep(const PendingLoad& pending, const Loaded& loaded) REQUIRES(mutex_) {
    auto group = std::ranges::find(groups_, loaded.read,
                                   [](const auto& each) -> auto& { return each->read; });
    if (group == groups_.end()) {
      group = groups_.insert(group, std::make_shared<Group>(Group{loaded.read}));
    }
    ++(*group)->entries;
    entries_.push_front({pending.key, loaded.value, after(pending.began, options_.ttl), *group});
    by_key_.emplace(pending.key, entries_.begin());
    if (entries_.size() > options_.capacity) drop(std::prev(entries_.end()));
  }

  /// Makes the pending load's query, for its first waiter.
  Query prepare(PendingLoad& pending) REQUIRES(mutex_) {
    const auto& first = static_cast<LookupBase&>(*pending.waiters.front());
    pending.key = first.key_;
    pending.began = impl_->now();
    pending.changed = {};
    ++metrics_.queries;
    const auto work = [this, key = pending.key.value,
                       where = first.request_.where](Connection& db) -> Result<Loaded> {
      ReadSet reads(Session::of(db));
      Result<CacheValue> value = load_(db, key.get());
      if (!value) return std::unexpected(std::move(value.error()));
      const bool failed = value->holds_error &&
                          impl_->context().strictness.rejects_own_error({where}, "it is cached");
      return Loaded{std::move(value->value), reads.tables(), !failed};
    };
    auto call = make_operation<ClosureCall<decltype(work)>>(work, impl_, first.request_);
    if (first.scope_.state) call->join(first.scope_);
    return {std::move(call), &pending};
  }

  void launch(Query query) {
    if (!query.call) return;
    LoadHandler handler(shared_from_this(), *query.pending);
    if (impl_->executor()) initiate(std::move(query.call), std::move(handler));
  }

  void finish_load(PendingLoad& pending, const Result<Loaded>& result) {
    Query again;
    {
      const Lock lock(mutex_);
      const bool stale = result ? pending.changed.affects(result->read) : !pending.changed.empty();
      if (result && !stale && result->may_keep) keep(pending, *result);

      for (std::size_t left = pending.waiters.size(); left > 0; --left) {
        auto& lookup = static_cast<LookupBase&>(*pending.waiters.pop());
        // One who came after a write may have been told of it, so an older answer will not do.
        if (stale && std::exchange(lookup.late_, false)) {
          pending.waiters.push(lookup);
        } else {
          finish(lookup, result ? Result<Erased>(result->value) : std::unexpected(result.error()));
        }
      }
      if (pending.waiters.empty()) {
        pending_loads_.erase(pending_loads_.find(pending.key));
      } else {
        again = prepare(pending);
      }
    }
    launch(std::move(again));
  }

  const std::shared_ptr<DbPoolImpl> impl_;
  const ReadCacheOptions options_;
  const CacheHandle::Load load_;

  mutable Mutex mutex_;
  /// The most recently used first.
  std::list<Entry> entries_ GUARDED_BY(mutex_);
  std::unordered_map<CacheKey, std::list<Entry>::iterator, ByHash> by_key_ GUARDED_BY(mutex_);
  /// Those that are not stale.
  std::vector<std::shared_ptr<Group>> groups_ GUARDED_BY(mutex_);
  std::unordered_map<CacheKey, PendingLoad, ByHash> pending_loads_ GUARDED_BY(mutex_);
  ReadCacheMetrics metrics_ GUARDED_BY(mutex_);
};

CacheHandle::CacheHandle(const DbPool& pool, const ReadCacheOptions& options, Load load)
    : cache_(std::make_shared<Cache>(PoolAccess::impl(pool), options, std::move(load))) {}

void CacheHandle::erase(const CacheKey& key) const { cache_->erase(key); }
void CacheHandle::clear() const { cache_->changed(TableSet::everything()); }
ReadCacheMetrics CacheHandle::metrics() const { return cache_->metrics(); }

LookupBase::LookupBase(const CacheHandle& handle, CacheKey key, const CallOptions& options,
                       std::source_location where)
    : cache_(handle.cache_),
      key_(std::move(key)),
      scope_(options.scope),
      request_{CallKind::Read,
               false,
               {.timeout = options.timeout, .checkout_timeout = options.checkout_timeout},
               where} {}

void LookupBase::start() noexcept { std::shared_ptr(cache_)->look_up(*this); }
void LookupBase::cancel(Stop why) noexcept { std::shared_ptr(cache_)->withdraw(*this, why); }

}  // namespace copool::detail

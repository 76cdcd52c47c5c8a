// None of these may compile. Each returns a type of its own, so that each gets its own error.
#include <copool/copool.hpp>

using copool::Connection;

template <int N>
struct Tag {};
template <int N>
using Task = copool::asio::awaitable<Tag<N>>;

void use(const copool::DbPool& pool, Connection& db, copool::DbPoolOptions& options,
         copool::Hooks<int>& hooks) {
  auto written = pool.try_write([](Connection&) -> Task<1> { co_return Tag<1>(); });
  auto saved = db.savepoint([]() -> Task<2> { co_return Tag<2>(); });
  options.on_connect = [](Connection&, copool::Role) -> Task<3> { co_return Tag<3>(); };
  options.migrations.emplace_back(1, "", [](Connection&) -> Task<4> { co_return Tag<4>(); });
  pool.set_corruption_callback([](bool) -> Task<5> { co_return Tag<5>(); });
  hooks.on_create = [](int&) -> Task<6> { co_return Tag<6>(); };
  auto show = [](copool::Progress) -> Task<7> { co_return Tag<7>(); };
  auto copied = pool.backup_to("copy", {.progress = show});
}

#pragma once

#include "sqlite/db_test.hpp"

#include <map>
#include <random>
#include <set>

namespace copool::test {

namespace fs = std::filesystem;

/// `quick` in `./dev test`, and `thorough` in `./dev torture`.
int scaled(int quick, int thorough);
/// COPOOL_SEED, or 1. It fixes what the tests choose, though not how threads interleave.
unsigned seed();
/// Prints what the running test has covered.
void report(const std::string& counts);

class Dice {
 public:
  explicit Dice(unsigned from) : engine_(from) {}
  /// From 0 to `sides` - 1.
  int roll(int sides) { return static_cast<int>(engine_() % static_cast<unsigned>(sides)); }
  Dice split() { return Dice(static_cast<unsigned>(engine_())); }

 private:
  std::mt19937 engine_;
};

/// Options for one of "SharedSync", "OwnSync", "Delete", "NormalWal" and "NormalDelete". They make
/// the tables that `record` writes, and have the writer spill and checkpoint often.
DbPoolOptions options_for(std::string_view setup);

/// Makes the write `id`, which takes several statements and pages.
void record(Connection& db, int id);
/// How a one-statement write is to end.
enum class Ending : std::uint8_t { Success, Abort, Rollback };
/// The same write as one statement. An ending other than `Success` comes after its changes.
decltype(execute("")) record_statement(int id, Ending ending = Ending::Success);
/// Whether the newest write is whole. It is quick enough to run in place.
decltype(query_one<bool>("")) newest_is_whole();
/// Throws unless the tables hold whole writes only.
void check_whole(Connection& db);
/// The writes in a database. Throws if it is damaged, or holds part of one.
std::set<int> audit(const fs::path& database);

template <class T>
Result<void> status_of(const Result<T>& result) {
  return result ? Result<void>() : std::unexpected(result.error());
}

/// What callers were told of their writes.
struct Ledger {
  void note(int id, const Result<void>& result);
  /// Audits `database`, and gives the first broken promise, or nothing.
  std::string complaint(const fs::path& database) const;

  std::set<int> acknowledged;
  /// Those with an error that did not have `outcome_unknown()`.
  std::set<int> refused;
};

/// Callers that make plain, batched, one-statement and failing writes, and reads, all at once.
struct Workload {
  /// What the writes that are meant to fail throw.
  static constexpr std::string_view on_purpose = "on purpose";

  /// Runs `io` until they have made `calls` calls between them.
  void run(asio::io_context& io, const DbPool& pool, Dice& dice);

  int callers;
  int calls;
  /// Hears of each result. The id of a read is 0.
  std::function<void(int id, const Result<void>&)> on_result;
  int next_id = 1;
};

/// A test with the real clock, for one setup. Its failures give the seed.
class TortureTest : public ::testing::TestWithParam<const char*> {
 protected:
  template <class T>
  T await(asio::awaitable<T> work) {
    return Task<T>(io, std::move(work)).get();
  }

  const ::testing::ScopedTrace trace{__FILE__, __LINE__, fmt::format("seed {}", seed())};
  const std::string_view setup = GetParam();
  Dice dice{seed()};
  TempDir dir;
  const fs::path file = dir / "app.db";
  DbPoolOptions options = options_for(setup);
  asio::io_context io;
};

#define FOR_SETUPS(Suite, ...)                                             \
  INSTANTIATE_TEST_SUITE_P(Torture, Suite, ::testing::Values(__VA_ARGS__), \
                           [](const auto& each) { return each.param; })

}  // namespace copool::test

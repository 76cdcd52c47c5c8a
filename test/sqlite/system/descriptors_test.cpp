#include "sqlite/db_test.hpp"

#include <fcntl.h>
#include <sys/resource.h>
#include <unistd.h>

namespace copool::test {
namespace {

/// While it lives, the process can open only `spare` more descriptors.
class FewDescriptors {
 public:
  explicit FewDescriptors(int spare) {
    ::getrlimit(RLIMIT_NOFILE, &before_);
    const rlimit low{.rlim_cur = 128, .rlim_max = before_.rlim_max};
    ::setrlimit(RLIMIT_NOFILE, &low);
    for (int descriptor = 0; (descriptor = ::open("/dev/null", O_RDONLY)) >= 0;) {
      taken_.push_back(descriptor);
    }
    free(spare);
  }
  FewDescriptors(const FewDescriptors&) = delete;
  FewDescriptors& operator=(const FewDescriptors&) = delete;
  ~FewDescriptors() {
    free(static_cast<int>(taken_.size()));
    ::setrlimit(RLIMIT_NOFILE, &before_);
  }

 private:
  void free(int count) {
    for (; count > 0; --count, taken_.pop_back()) ::close(taken_.back());
  }

  rlimit before_{};
  std::vector<int> taken_;
};

class Descriptors : public DbTest {
 protected:
  /// Starts 100 reads while the only reader is held, and waits until the others have failed to
  /// open.
  std::vector<Task<Result<void>>> start_reads() {
    const std::uint64_t check_ins = pool.metrics().readers.hold_time.count;
    std::vector<Task<Result<void>>> reads;
    reads.reserve(100);
    for (int i = 0; i < 100; ++i) {
      reads.push_back(start_read([this, i](Connection&) { order.push_back(i); }));
    }
    run_until([&] {
      const PoolMetrics now = pool.metrics().readers;
      return (now.hold_time.count == check_ins + 2 && now.waiters == 100) || reads.front().done();
    });
    return reads;
  }

  std::vector<int> order;
};

TEST_F(Descriptors, WhenTheyRunOutReadsQueueInOrderForTheReaderThatIsOpen) {
  for (const int spare : {0, 1}) {  // a reader needs one for the file, and one for the WAL
    open();
    order.clear();
    Hold hold;
    auto held = hold_reader(hold);
    const FewDescriptors few(spare);
    auto reads = start_reads();
    hold.release.open();
    for (auto& task : reads) ASSERT_TRUE(ok(task.get()));
    EXPECT_TRUE(std::ranges::is_sorted(order));
    EXPECT_EQ(pool.metrics().readers.total, 1U);
  }
  EXPECT_GT(logged("reads wait for the readers that are open"), 0);
}

TEST_F(Descriptors, WhenTheyComeBackThePoolGrowsAgain) {
  options.readers = 3;
  open();
  Hold hold;
  auto held = hold_reader(hold);
  std::optional<FewDescriptors> few(std::in_place, 0);
  auto reads = start_reads();
  few.reset();
  for (std::size_t i = 1; i < reads.size(); ++i) reads[i].cancel();
  advance(1s);
  EXPECT_TRUE(ok(reads.front().get()));
  hold.release.open();
  value(held.get());
}

TEST_F(Descriptors, WithNoReaderOpenTheErrorNamesTheCause) {
  open();
  const FewDescriptors few(0);
  EXPECT_TRUE(fails(read(sql("SELECT 1")), DbError::Acquire, "Too many open files"));
}

}  // namespace
}  // namespace copool::test

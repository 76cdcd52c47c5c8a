#pragma once

#include "contenders/asio_lanes.hpp"

#include <functional>

namespace bench {

/// Group commit written by hand. The writer takes every write that is waiting, commits them in one
/// transaction, and answers them all with one post. It pays for no savepoint, a lone write runs in
/// autocommit, and a failure fails the whole batch. Reads are those of `ThreadLocalLane`.
class Batching {
 public:
  Batching(Loop& loop, const Plan& plan)
      : loop_(loop),
        db_(plan, plan.writer_pragmas),
        readers_(loop, plan, plan.reader_pragmas, static_cast<std::size_t>(plan.readers)) {}

  auto read(Query query, std::int64_t key) {
    return readers_.run([query, key](Prepared& db) { return db.read(query, key); });
  }

  asio::awaitable<std::int64_t> write(std::int64_t key) {
    const auto initiate = [this, key](auto handler) {
      const std::scoped_lock lock(mutex_);
      waiting_.emplace_back(key, std::move(handler));
      if (waiting_.size() == 1) asio::post(writer_, [this] { write_waiting(); });
    };
    return asio::async_initiate<const asio::use_awaitable_t<>, Signature>(initiate,
                                                                          asio::use_awaitable);
  }

  Figures counters() const { return {{"commits", static_cast<double>(commits_)}}; }

 private:
  using Signature = void(std::exception_ptr, std::int64_t);
  struct Write {
    std::int64_t key;
    std::move_only_function<Signature> answer;
    std::int64_t changed = 0;
  };

  void write_waiting() {
    std::vector<Write> batch;
    {
      const std::scoped_lock lock(mutex_);
      batch.swap(waiting_);
    }
    std::exception_ptr error;
    try {
      if (batch.size() > 1) begin_.step();
      for (Write& one : batch) one.changed = db_.write(one.key);
      if (batch.size() > 1) commit_.step();
      ++commits_;
    } catch (...) {
      error = std::current_exception();
      sqlite3_exec(sqlite3_db_handle(commit_.get()), "ROLLBACK", nullptr, nullptr, nullptr);
    }
    asio::post(loop_.executor(), [done = std::move(batch), error]() mutable {
      for (Write& one : done) one.answer(error, one.changed);
    });
  }

  Loop& loop_;
  Prepared db_;
  Statement begin_ = db_.prepare("BEGIN IMMEDIATE");
  Statement commit_ = db_.prepare("COMMIT");
  std::int64_t commits_ = 0;
  std::mutex mutex_;  // guards waiting_
  std::vector<Write> waiting_;
  ThreadLocalLane readers_;
  asio::thread_pool writer_{1};
};

}  // namespace bench

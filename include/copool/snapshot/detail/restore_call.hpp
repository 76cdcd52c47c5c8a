#pragma once

#include <copool/sqlite/detail/call.hpp>
#include <copool/sqlite/options.hpp>

#include <string>

namespace copool::detail {

class SnapshotFolder;
struct PoolContext;

/// A write whose closure also has a snapshot open.
class RestoreCallBase : public Call {
 public:
  RestoreCallBase(const std::shared_ptr<DbPoolImpl>& impl, std::shared_ptr<SnapshotFolder> folder,
                  std::string id, OperationOptions options, std::source_location where);

 private:
  virtual Result<void> run_with(Connection& snapshot, Connection& live) = 0;
  Result<void> run(Connection& live) final;

  const PoolContext& context_;
  const std::shared_ptr<SnapshotFolder> folder_;
  const std::string id_;
};

template <class F>
class RestoreCall final : public Returning<ResultOf<F, Connection, Connection>, RestoreCallBase> {
  using Out = ResultOf<F, Connection, Connection>;

 public:
  template <class G, class... Args>
  explicit RestoreCall(G&& closure, Args&&... args)
      : Returning<Out, RestoreCallBase>(std::forward<Args>(args)...),
        closure_(std::forward<G>(closure)) {}

 private:
  Result<void> run_with(Connection& snapshot, Connection& live) override {
    return value_.keep(invoke_closure(closure_, snapshot, live), live);
  }
  Out take_result() override { return value_.take(std::move(this->status)); }

  F closure_;
  Pending<typename Out::value_type> value_;
};

}  // namespace copool::detail

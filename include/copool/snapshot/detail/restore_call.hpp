#pragma once

#include <copool/sqlite/detail/call.hpp>
#include <copool/sqlite/options.hpp>

#include <string>

namespace copool::detail {

class SnapshotFolder;

/// A write whose closure also has a snapshot open.
class RestoreCall : public Call {
 public:
  RestoreCall(const std::shared_ptr<DbPoolImpl>& pool, std::shared_ptr<SnapshotFolder> folder,
              std::string id, OperationOptions options, std::source_location where);

 private:
  virtual Result<void> invoke(Connection& snapshot, Connection& live) = 0;
  Result<void> invoke(Connection& live) final;

  const std::shared_ptr<SnapshotFolder> folder_;
  const std::string id_;
};

}  // namespace copool::detail

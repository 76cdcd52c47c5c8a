#pragma once

#include "sqlite/connection/session.hpp"
#include "sqlite/connection/table_set.hpp"

namespace copool::detail {

/// Finds the tables that a closure reads while this exists.
///
/// The authorizer will not do: it misses a table that is only joined with USING, and whatever a
/// virtual table reads. So each statement's program is asked which b-trees it opens.
class ReadSet {
 public:
  explicit ReadSet(Session& session) : session_(session) {
    session_.tables().record_sql(&statements_);
  }
  ReadSet(const ReadSet&) = delete;
  ReadSet& operator=(const ReadSet&) = delete;
  ~ReadSet() { session_.tables().record_sql(nullptr); }

  /// Call once, in the same transaction.
  TableSet tables();

 private:
  Session& session_;
  std::set<std::string> statements_;
};

}  // namespace copool::detail

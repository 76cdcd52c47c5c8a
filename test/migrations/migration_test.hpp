#pragma once

#include "sqlite/lifecycle/storage_test.hpp"

namespace copool::test {

/// A step that shows in `t` each time that it runs.
inline Migration step(int version) {
  return {version, fmt::format("step {}", version),
          fmt::format("CREATE TABLE IF NOT EXISTS t(x); INSERT INTO t VALUES ({})", version)};
}

class Migrations : public StorageTest {
 protected:
  Result<void> open_at(std::vector<Migration> migrations) {
    options.migrations = std::move(migrations);
    return try_open(file);
  }
  std::string versions() {
    return Outsider(file).run("SELECT version FROM _copool_migrations ORDER BY version");
  }
};

}  // namespace copool::test

#pragma once

// All of copool but PostgreSQL, which is <copool/postgres.hpp>.

#include <copool/observe/registry.hpp>
#include <copool/pool/circuit_breaker.hpp>
#include <copool/pool/pool.hpp>
#include <copool/pool/semaphore.hpp>
#include <copool/snapshot/snapshot_store.hpp>
#include <copool/sqlite/blocking_db.hpp>
#include <copool/sqlite/db_pool.hpp>
#include <copool/sqlite/read_cache.hpp>

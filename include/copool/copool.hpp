#pragma once

// All of copool but PostgreSQL, which is <copool/postgres.hpp>.

#include <copool/snapshot/snapshot_store.hpp>
#include <copool/sqlite/db_pool.hpp>

#pragma once

// PgPool and PgConnection. Link copool::postgres.

#include <copool/postgres/connection.hpp>
#include <copool/postgres/listener.hpp>
#include <copool/postgres/options.hpp>
#include <copool/postgres/pool.hpp>

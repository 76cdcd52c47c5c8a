#pragma once

// Migrations, with the connection that a step for a `DbPool` takes.

#include <copool/migrations/load.hpp>
#include <copool/sqlite/connection.hpp>

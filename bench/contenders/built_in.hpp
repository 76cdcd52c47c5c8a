#pragma once

#include "plan.hpp"

namespace bench {

/// Calls `tune_sqlite` for all the contenders of this process, before any of them uses SQLite.
void tune_built_in();

/// Measures copool, an Asio peer or SQLite without a pool, in this process.
Figures measure_built_in(const Plan& plan);

}  // namespace bench

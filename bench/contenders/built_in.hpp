#pragma once

#include "plan.hpp"

namespace bench {

/// Measures copool, an Asio baseline or bare SQLite, in this process.
Figures measure_built_in(const Plan& plan);

}  // namespace bench

#pragma once

#include "harness/targets.hpp"

namespace bench {

/// The text of results.json: every figure of every repeat, and every verdict.
std::string to_json(const Results& results, const std::vector<Verdict>& verdicts);

}  // namespace bench

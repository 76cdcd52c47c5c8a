#pragma once

// results.json: every figure of every repeat, and every verdict.

#include "harness/targets.hpp"

namespace bench::json {

inline std::string text(std::string_view value) {
  std::string out = "\"";
  for (const char c : value) {
    if (c == '"' || c == '\\' || static_cast<unsigned char>(c) < 0x20) {
      out += fmt::format("\\u{:04x}", static_cast<int>(c));
    } else {
      out += c;
    }
  }
  return out + '"';
}

inline std::string number(double value) {
  return std::isfinite(value) ? fmt::format("{:.10g}", value) : "null";
}

std::string joined(const auto& values, auto to_json) {
  std::string out;
  for (const auto& value : values) out += (out.empty() ? "" : ", ") + to_json(value);
  return out;
}

inline std::string figures(const Figures& values) {
  const auto member = [](const auto& one) { return text(one.first) + ": " + number(one.second); };
  return "{" + joined(values, member) + "}";
}

inline std::string repeats(const Series& series) {
  Figures medians = series.runs.empty() ? Figures() : series.runs.front();
  for (auto& [name, value] : medians) value = series.median(name);
  return fmt::format(R"("median": {}, "runs": [{}])", figures(medians),
                     joined(series.runs, figures));
}

inline std::string cell(const Cell& value) {
  const auto contender = [](const auto& series) {
    return fmt::format("\n  {}: {{\"readers\": {}, {}}}", text(series->contender->name),
                       series->readers, repeats(*series));
  };
  const std::string load =
      value.rate > 0
          ? fmt::format(R"("rate": {}, "rate_from": {})", value.rate, text(value.pacer->name))
          : fmt::format(R"("callers": {}, "to_fastest_peer": {}, "to_faster_baseline": {})",
                        value.callers, number(ratio(value.copool(), value.fastest_peer())),
                        number(ratio(value.copool(), value.fastest_baseline())));
  return fmt::format("\n {{\"workload\": {}, \"loop_threads\": {}, {}, \"contenders\": {{{}}}}}",
                     text(value.workload->name), value.loop_threads, load,
                     joined(value.series, contender));
}

inline std::string document(const Results& results, const std::vector<Verdict>& verdicts) {
  const auto probe = [](const auto& one) {
    return fmt::format("\n {}: {{{}}}", text(one.first), repeats(one.second));
  };
  const auto verdict = [](const Verdict& one) {
    return fmt::format("\n {{\"what\": {}, \"measured\": {}, \"target\": {}, \"met\": {}}}",
                       text(one.what), number(one.measured), text(one.target), one.met);
  };
  return fmt::format(R"({{"machine": {}, "sync_ms": {}, "seconds": {}, "stolen": {},
"not_run": [{}],
"failures": [{}],
"targets": [{}],
"throughput": [{}],
"latency": [{}],
"probes": {{{}}}}}
)",
                     text(results.machine), number(results.sync_ms), number(results.seconds),
                     number(results.stolen),
                     joined(results.not_run, [](const Contender* one) { return text(one->name); }),
                     joined(results.failures, text), joined(verdicts, verdict),
                     joined(results.throughput, cell), joined(results.latency, cell),
                     joined(results.probes, probe));
}

}  // namespace bench::json

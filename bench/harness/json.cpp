#include "harness/json.hpp"

#include <boost/json/src.hpp>

namespace bench {
namespace {

namespace json = boost::json;

/// JSON has no NaN or infinity.
json::value json_of(double number) {
  return std::isfinite(number) ? json::value(number) : json::value();
}

json::array json_array(const auto& items, auto convert) {
  json::array array;
  for (const auto& item : items) array.emplace_back(convert(item));
  return array;
}

json::object json_of(const Figures& figures) {
  json::object object;
  for (const auto& [name, number] : figures) object[name] = json_of(number);
  return object;
}

json::object json_of(const Series& series) {
  Figures medians = series.runs.empty() ? Figures() : series.runs.front();
  for (auto& [name, number] : medians) number = series.median(name);
  return {{"median", json_of(medians)},
          {"runs", json_array(series.runs, [](const Figures& run) { return json_of(run); })}};
}

json::object json_of_cell(const Cell& cell) {
  json::object object{{"workload", cell.workload->name}, {"loop_threads", cell.loop_threads}};
  if (cell.rate > 0) {
    object["rate"] = cell.rate;
    object["rate_from"] = cell.pacer->name;
  } else {
    object["callers"] = cell.callers;
    object["to_fastest_peer"] = json_of(ratio(cell.copool(), cell.fastest_peer()).median);
  }
  json::object by_name;
  for (const auto& series : cell.series) {
    json::object one = json_of(*series);
    one["readers"] = series->readers;
    by_name[series->contender->name] = std::move(one);
  }
  object["contenders"] = std::move(by_name);
  return object;
}

json::object json_of_verdict(const Verdict& verdict) {
  return {{"what", verdict.what},
          {"against", verdict.against},
          {"measured", json_of(verdict.measured.median)},
          {"least", json_of(verdict.measured.least)},
          {"most", json_of(verdict.measured.most)},
          {"target", verdict.target.text()},
          {"result", verdict.result()}};
}

}  // namespace

std::string to_json(const Results& results, const std::vector<Verdict>& verdicts) {
  json::object by_probe;
  for (const auto& [name, series] : results.probes) by_probe[name] = json_of(series);
  const json::object document{{"machine", results.machine},
                              {"sync_ms", json_of(results.sync_ms)},
                              {"seconds", json_of(results.seconds)},
                              {"stolen", json_of(results.stolen)},
                              {"not_run", json_array(results.not_run, std::identity())},
                              {"failures", json_array(results.failures, std::identity())},
                              {"targets", json_array(verdicts, json_of_verdict)},
                              {"throughput", json_array(results.throughput, json_of_cell)},
                              {"latency", json_array(results.latency, json_of_cell)},
                              {"probes", by_probe}};
  return json::serialize(document) + '\n';
}

}  // namespace bench

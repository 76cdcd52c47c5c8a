#pragma once

// results.svg: a panel of bars for each cell in which a peer ran.

#include "harness/results.hpp"

#include <thread>

namespace bench::chart {

inline constexpr int margin = 20;
inline constexpr int header_height = 76;
inline constexpr int panel_width = 460;
inline constexpr int row_height = 19;
inline constexpr int label_width = 124;
inline constexpr double longest_bar = 270;

inline std::vector<const Cell*> cells_with_peers(const Results& results) {
  std::vector<const Cell*> cells;
  for (const Cell& cell : results.throughput) {
    if (cell.of(Part::Peer) != nullptr) cells.push_back(&cell);
  }
  return cells;
}

/// The pools in a cell, fastest first. SQLite alone is not one.
inline std::vector<const Series*> ranked(const Cell& cell) {
  std::vector<const Series*> pools;
  for (const auto& series : cell.series) {
    const Contender& who = *series->contender;
    if ((who.is_copool() || who.is_peer()) && !series->runs.empty()) {
      pools.push_back(series.get());
    }
  }
  std::ranges::sort(pools, std::greater(), &Series::throughput);
  return pools;
}

inline std::string panel(const Cell& cell) {
  std::string svg = fmt::format(R"(<text font-size="13" font-weight="bold">{})", cell.title());
  if (const Estimate times = ratio(cell.of(Part::Statement), cell.fastest_peer());
      times.rounds > 0) {
    svg += fmt::format(R"(<tspan font-size="12" fill="#0b62c4" dx="8">{}× {}</tspan>)",
                       compact(times.median), cell.fastest_peer()->contender->name);
  }
  svg += "</text>\n";

  const std::vector<const Series*> pools = ranked(cell);
  double most = 0;
  for (const Series* series : pools) most = std::max(most, series->rate().most);
  const auto x = [&](double rate) { return label_width + rate / most * longest_bar; };
  for (int y = 10; const Series* series : pools) {
    const bool ours = series->contender->is_copool();
    const std::string_view label =
        series->contender->part == Part::Closure ? "copool-closure" : series->contender->name;
    const Estimate rates = series->rate();
    svg += fmt::format(
        R"svg(<g transform="translate(0 {})" font-weight="{}">)svg"
        R"(<text x="{}" y="11" text-anchor="end">{}</text>)"
        R"(<rect x="{}" width="{:.1f}" height="14" fill="{}"/>)"
        R"(<path d="M{:.1f} 7H{:.1f}" stroke="#1f2328"/><text x="{:.1f}" y="11">{}</text></g>)"
        "\n",
        y, ours ? "bold" : "normal", label_width - 6, label, label_width,
        x(series->throughput()) - label_width, ours ? "#3d8fe8" : "#bcc4cc", x(rates.least),
        x(rates.most), x(rates.most) + 5, compact(series->throughput()));
    y += row_height;
  }
  return svg;
}

/// `cells` must not be empty. The background is its own, so that it is legible on a dark page.
inline std::string document(const Results& results, const std::vector<const Cell*>& cells) {
  std::size_t rows = 0;
  for (const Cell* cell : cells) rows = std::max(rows, ranked(*cell).size());
  const std::size_t panel_height = rows * row_height + 42;
  const std::size_t height = header_height + (cells.size() + 1) / 2 * panel_height;
  std::string svg = fmt::format(
      R"(<svg xmlns="http://www.w3.org/2000/svg" width="{0}" height="{1}" viewBox="0 0 {0} {1}"
 role="img" font-family="Helvetica, Arial, sans-serif" font-size="12" fill="#1f2328">
<title>{3}</title>
<rect width="100%" height="100%" fill="#fff"/>
<text x="{2}" y="30" font-size="17" font-weight="bold">{3}</text>
<text x="{2}" y="50" fill="#59636e">Medians; lines span the rounds. × compares the fastest peer with one-statement calls. Each panel has its own scale. {4} cores, {5:.2f} ms a sync.</text>
)",
      2 * (panel_width + margin), height, margin, "Calls a second on SQLite",
      std::thread::hardware_concurrency(), results.sync_ms);
  for (std::size_t i = 0; i < cells.size(); ++i) {
    svg += fmt::format("<g transform=\"translate({} {})\">\n{}</g>\n", margin + i % 2 * panel_width,
                       header_height + 10 + i / 2 * panel_height, panel(*cells[i]));
  }
  return svg + "</svg>\n";
}

}  // namespace bench::chart

#!/usr/bin/env bash
# Times the compiler on a small Asio program: alone, with copool's header, and with calls too.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")"

rounds=5
TIMEFORMAT=%R
declare -A times

median() { tr ' ' '\n' <<<"${1% }" | sort -n | sed -n "$(((rounds + 1) / 2))p"; }

echo "Seconds to compile, medians of $rounds"
printf '%-16s %10s %18s %18s\n' '' 'Asio alone' 'with the header' 'with four calls'
for compiler in clang++-19 g++-12; do
  for level in -O0 -O2; do
    times=()
    for ((round = 0; round < rounds; ++round)); do
      for use in 0 1 2; do
        times[$use]+="$({ time "$compiler" -std=c++23 "$level" -DUSE="$use" -DSPDLOG_COMPILED_LIB \
          -I ../../include -c program.cpp -o /dev/null; } 2>&1) "
      done
    done
    awk -v name="$compiler $level" -v alone="$(median "${times[0]}")" \
      -v header="$(median "${times[1]}")" -v calls="$(median "${times[2]}")" 'BEGIN {
        printf "%-16s %10.1f %11.1f (%+.1f) %11.1f (%+.1f)\n", name, alone, header, header - alone,
          calls, calls - alone }'
  done
done

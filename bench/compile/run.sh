#!/usr/bin/env bash
# Times the compiler on a small Asio program: alone, with copool's header, and with calls too.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")"

TIMEFORMAT=%U
rounds=3

echo "Seconds of CPU to compile, the least of $rounds"
printf '%-12s %10s %18s %18s\n' '' 'Asio alone' 'with the header' 'with four calls'
for compiler in clang++-19 g++-12; do
  for ((round = 0; round < rounds; ++round)); do
    for use in 0 1 2; do
      seconds=$({ time "$compiler" -std=c++23 -DUSE="$use" -DSPDLOG_COMPILED_LIB -I ../../include \
        -c program.cpp -o /dev/null 2>&3; } 3>&2 2>&1)
      echo "$use $seconds"
    done
  done | awk -v name="$compiler" '
    !($1 in least) || $2 < least[$1] { least[$1] = $2 }
    END { printf "%-12s %10.1f %11.1f (%+.1f) %11.1f (%+.1f)\n", name, least[0],
            least[1], least[1] - least[0], least[2], least[2] - least[0] }'
done

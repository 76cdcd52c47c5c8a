#!/usr/bin/env bash
# Times the compiler on a small Asio program: alone, with copool's header, and with calls too.
# Usage: run.sh [ROUNDS]
set -euo pipefail
export LC_ALL=C
cd "$(dirname "${BASH_SOURCE[0]}")"

rounds=${1:-7}
if [[ ! $rounds =~ ^[1-9][0-9]*$ ]]; then
  echo "The number of rounds must be 1 or more, not $rounds." >&2
  exit 2
fi

# seconds COMPILER USE prints the CPU time of one compilation, the kernel's share included.
seconds() {
  local TIMEFORMAT='%U %S'
  { time "$1" -std=c++23 -DUSE="$2" -DSPDLOG_COMPILED_LIB -I ../../include \
    -c program.cpp -o /dev/null 2>&3; } 3>&2 2>&1 | awk '{ print $1 + $2 }'
}

# summary EXPRESSION gives the median and the range of an expression over the rounds.
summary() {
  awk "{ print $1 }" <<<"$table" | sort -g | awk '{ sorted[NR] = $1 } END {
    median = (sorted[int((NR + 1) / 2)] + sorted[int(NR / 2) + 1]) / 2
    printf "%.1f (%.1f to %.1f)", median, sorted[1], sorted[NR] }'
}

# least COLUMN gives a column's least time, less that of Asio alone. Noise only ever adds time.
least() {
  awk -v column="$1" 'NR == 1 || $1 < alone { alone = $1 } NR == 1 || $column < it { it = $column }
    END { printf "%.1f", column == 1 ? it : it - alone }' <<<"$table"
}

row() { printf '%-12s %20s %22s %24s\n' "$@"; }

echo "Seconds of CPU to compile: the median of $rounds rounds and their range, and from the least times"
row '' 'Asio alone' 'added by the header' 'by it and four calls'
for compiler in clang++-19 g++-12; do
  # A machine's speed drifts, so each difference is taken within its round.
  table=$(for ((round = 0; round < rounds; ++round)); do
    for use in 0 1 2; do seconds "$compiler" "$use" || exit; done | paste -s || exit
  done)
  # shellcheck disable=SC2016  # the fields are awk's
  row "$compiler" "$(summary '$1')" "$(summary '$2 - $1')" "$(summary '$3 - $1')"
  row '  least' "$(least 1)" "$(least 2)" "$(least 3)"
done

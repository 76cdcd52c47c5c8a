#!/usr/bin/env bash
# Starts the example server on loopback, loads its read route, and prints `name value` lines.
#   run.sh SERVER SCRATCH SECONDS
set -euo pipefail

server=$1 seconds=$3 notes=10000
if [[ ! -x $server ]]; then
  echo "The example server was not built; configure with COPOOL_BUILD_EXAMPLES." >&2
  exit 1
fi
folder=$(mktemp -d "$2/server.XXXXXX")

# Through a FIFO, its first line can be awaited. `timeout` ends it even if this script is killed.
mkfifo "$folder/output"
NOTES_ADMIN_TOKEN=benchmark timeout $((seconds + 60)) \
  "$server" --data "$folder/data" --address 127.0.0.1 --port 0 >"$folder/output" &
guard=$!
trap 'kill "$guard" || true; wait; rm -rf "$folder"' EXIT
exec 3<"$folder/output"
url=$(grep -m 1 -o 'http://127\.0\.0\.1:[0-9]*' <&3)
cat <&3 >/dev/null &
pid=$(<"/proc/$guard/task/$guard/children")

# post TOKEN ROUTE, with the body on the input
post() { curl -q -fsS --noproxy '*' -H "Authorization: Bearer $1" --data-binary @- "$url$2"; }
token=$(post benchmark /users <<<'{"name":"reader"}' | cut -d '"' -f 4)
for ((first = 1; first <= notes; first += 500)); do
  echo "[$(seq -s , -f '"note %.0f"' "$first" $((first + 499)))]" |
    post "$token" /notes/import >/dev/null
done

# load SECONDS
load() {
  wrk -t 1 -c 64 -d "$1s" -s "$(dirname "$0")/read.lua" "$url" -- "$token" "$notes" |
    sed -n 's/^figure //p'
}
cpu_ticks() { awk '{ print $14 + $15 }' "/proc/${pid% }/stat"; }

load 1 >/dev/null
before=$(cpu_ticks)
figures=$(load "$seconds")
awk -v ticks=$(($(cpu_ticks) - before)) -v hertz="$(getconf CLK_TCK)" '
  { print; figure[$1] = $2 }
  END {
    if (figure["requests"] == 0 || figure["errors"] != 0) {
      print "some requests failed or got a wrong answer"
      exit 1
    }
    print "cpu_us_per_call", ticks / hertz / figure["requests"] * 1e6
  }' <<<"$figures"

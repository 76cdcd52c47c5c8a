#!/usr/bin/env bash
# Runs the long versions of the torture tests: run.sh BUILD_FOLDER [GOOGLETEST_ARGS...]
set -euo pipefail

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
build=$1
shift

export COPOOL_TORTURE=1 COPOOL_SEED=${COPOOL_SEED:-$RANDOM$((RANDOM % 10000))}
export TSAN_OPTIONS="halt_on_error=1 suppressions=$here/../support/tsan.supp"
echo "Seed $COPOOL_SEED"
for program in parser_fuzz torture_test; do
  "$build/test/torture/$program" --gtest_brief=1 "$@" && continue
  echo "Failed. To repeat it: COPOOL_SEED=$COPOOL_SEED ./dev torture $(basename "$build") $*" >&2
  exit 1
done

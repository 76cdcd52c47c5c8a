# shellcheck shell=bash
# What the package checks share: a user's project in a folder outside the checkout.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
app=$work/app

fail() {
  echo "FAILED: $*" >&2
  exit 1
}

# Runs a command, and shows its output only if it fails.
quietly() {
  "$@" >"$work/output" 2>&1 || {
    cat "$work/output" >&2
    fail "$*"
  }
}

# refused MESSAGE COMMAND... passes if the command fails and says MESSAGE.
refused() {
  if "${@:2}" >"$work/output" 2>&1; then fail "it should have been refused: ${*:2}"; fi
  grep -qF "$1" "$work/output" || fail "it did not say \"$1\", but: $(cat "$work/output")"
}

new_app() {
  rm -rf "$app"
  cp -r "$root/test/package/consumer" "$app"
  # shellcheck disable=SC2016  # the backticks are Markdown's
  sed -n '/^```cpp$/,/^```$/{/^```/!p}' "$root/README.md" >"$app/hello.cpp"
}

configure_app() { cmake -S "$app" -B "$app/build" -G Ninja -DCMAKE_EXPORT_COMPILE_COMMANDS=ON "$@"; }

# Adding, editing and removing a migration each reach the program at its next build.
check_embedding() {
  [[ $("$app/build/steps") == '1 first' ]] || fail "$1: the migration was not embedded"
  echo 'SELECT 1;' >"$app/schema/2_second.sql"
  quietly cmake --build "$app/build" --target steps
  [[ $("$app/build/steps") == *'2 second' ]] || fail "$1: an added migration is missing"
  echo "SELECT 'an edit';" >"$app/schema/2_second.sql"
  quietly cmake --build "$app/build" --target steps
  grep -qF 'an edit' "$app/build/steps" || fail "$1: an edit of a migration is missing"
  rm "$app"/schema/*
  refused "copool_embed_migrations:" cmake --build "$app/build" --target steps
  cp "$root"/test/package/consumer/schema/* "$app/schema"
}

# run_app ROUTE [CMAKE OPTIONS...]
run_app() {
  quietly configure_app -DROUTE="$1" "${@:2}"
  quietly cmake --build "$app/build"
  (cd "$app" && build/hello) | grep -q 'Ada is on disk' || fail "$1: the example did not write"

  local command
  command=$(grep '"command".*/hello.cpp' "$app/build/compile_commands.json")
  [[ $command != *' -W'* ]] || fail "$1: warning flags reached the user: $command"
  ctest --test-dir "$app/build" -N | grep -qx 'Total Tests: 0' || fail "$1: it has copool's tests"
  if grep -E '/copool/(test|bench|docs)/' "$app/build/compile_commands.json"; then
    fail "$1: it builds more than the library"
  fi
  check_embedding "$1"
  echo "ok: $1"
}

#!/usr/bin/env bash
# Builds the library with a plain preset and none of the optional dependencies, installs it, moves
# it, and then builds and runs the README's example against it, outside the checkout.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

cmake -S "$root" --preset default -B "$work/library" -G Ninja \
  -DCMAKE_BUILD_TYPE=None --no-warn-unused-cli \
  -DCMAKE_DISABLE_FIND_PACKAGE_GTest=ON -DCMAKE_DISABLE_FIND_PACKAGE_PostgreSQL=ON >/dev/null
cmake --build "$work/library" >/dev/null
cmake --install "$work/library" --prefix "$work/installed" >/dev/null
mv "$work/installed" "$work/moved"
rm -rf "$work/library"

mkdir "$work/consumer"
cp "$root/test/package/CMakeLists.txt" "$work/consumer"
# shellcheck disable=SC2016  # the backticks are Markdown's
sed -n '/^```cpp$/,/^```$/{/^```/!p}' "$root/README.md" >"$work/consumer/hello.cpp"
cmp "$work/consumer/hello.cpp" "$root/docs/examples/hello.cpp"
cd "$work/consumer"
cmake -B build -G Ninja -DCMAKE_PREFIX_PATH="$work/moved" >/dev/null
cmake --build build >/dev/null
build/hello | grep 'Ada is on disk'

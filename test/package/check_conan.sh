#!/usr/bin/env bash
# Usage: check_conan.sh static|shared [CONAN OPTIONS...]
# Makes the Conan package from the system's dependencies, and builds and runs the README's example
# against it. It uses no remote, and a Conan home of its own.
set -euo pipefail
# shellcheck source=test/package/consumer.sh
source "$(dirname "${BASH_SOURCE[0]}")/consumer.sh"

kind=$1
shared=False
[[ $kind == static ]] || shared=True
export CONAN_HOME=$work/conan
options=(--no-remote --profile:all "$root/third_party/conan/system.profile"
  -o "copool/*:shared=$shared" -o "copool/*:with_postgres=True"
  -c tools.cmake.cmaketoolchain:generator=Ninja -c tools.cmake.cmaketoolchain:user_presets=
  -c "tools.cmake.cmake_layout:test_folder=$work/test" "${@:2}")

stand_in() { quietly conan export "$root/third_party/conan/system_library.py" --user system "$@"; }
for name in boost sqlite3 spdlog libpq; do stand_in --name "$name"; done

refused "copool needs C++23" conan create "$root" "${options[@]}" -s compiler.cppstd=20
quietly conan create "$root" "${options[@]}"
grep 'read "packaged" back' "$work/output" || fail "the test package did not run"

new_app
quietly conan install "$app" --output-folder "$app/build" "${options[@]}"
build_type=$(sed -n 's/.*"CMAKE_BUILD_TYPE": "\(.*\)".*/\1/p' "$app/build/CMakePresets.json")
run_app "Conan, $kind" --toolchain "$app/build/conan_toolchain.cmake" -DCMAKE_BUILD_TYPE="$build_type"
linked=static
if [[ $(ldd "$app/build/hello") == *libcopool.so* ]]; then linked=shared; fi
[[ $linked == "$kind" ]] || fail "the example was linked to a $linked library"

# Only the ranges are tried with Conan Center's latest versions: nothing is built with these.
latest=(boost/1.91.0 sqlite3/3.53.4 spdlog/1.17.0 libpq/17.7)
for package in "${latest[@]}"; do stand_in --name "${package%/*}" --version "${package#*/}"; done
quietly conan graph info "$root" "${options[@]}"
for package in "${latest[@]}"; do
  grep -qF "ref: $package@system" "$work/output" || fail "the recipe does not admit $package"
done
echo "ok: the recipe admits ${latest[*]}"

#!/usr/bin/env bash
# Builds and runs the README's example by each CMake route, and compiles each public header alone.
# Every route has copool at the same paths, so that ccache compiles the library only once.
set -euo pipefail
# shellcheck source=test/package/consumer.sh
source "$(dirname "${BASH_SOURCE[0]}")/consumer.sh"

export CMAKE_CXX_COMPILER_LAUNCHER=ccache CCACHE_DIR=$work/ccache
unset CCACHE_BASEDIR

# A repository of the files as they are now, committed or not.
origin=$work/origin
git init --quiet --initial-branch=main "$origin"
git -C "$root" --git-dir="$origin/.git" --work-tree="$root" add --all
git -C "$origin" -c user.name=copool -c user.email= -c commit.gpgsign=false commit --quiet -m copool

new_app
run_app FetchContent -DCOPOOL_URL="file://$origin"
[[ -z $(find "$app/build" -name 'libcopool_postgres*') ]] || fail "an unused library was built"
quietly cmake --install "$app/build" --prefix "$work/theirs"
[[ ! -e $work/theirs ]] || fail "copool added itself to the user's install"

new_app
git clone --quiet "$origin" "$app/copool"
run_app add_subdirectory -DCMAKE_DISABLE_FIND_PACKAGE_PostgreSQL=ON

rm -rf "$app/build"
quietly cmake -S "$app/copool" --preset default -B "$app/build/copool" -G Ninja \
  -DCMAKE_BUILD_TYPE=None -DCMAKE_DISABLE_FIND_PACKAGE_GTest=ON
quietly cmake --build "$app/build/copool"
quietly cmake --install "$app/build/copool" --prefix "$work/installed"
mv "$work/installed" "$work/moved"
export CMAKE_PREFIX_PATH=$work/moved

new_app
run_app "find_package, without libpq" -DCMAKE_DISABLE_FIND_PACKAGE_PostgreSQL=ON
refused "postgres component needs libpq" configure_app -DCOMPONENTS=postgres
new_app
run_app "find_package, with postgres" -DCOMPONENTS=postgres

find "$work/moved/include" -name '*.hpp' -not -path '*/detail/*' -print0 |
  xargs -0 -n 1 -P "$(nproc)" c++ -std=c++23 -fsyntax-only -x c++ -I "$work/moved/include" \
    -DSPDLOG_COMPILED_LIB -w
echo "ok: each public header compiles alone"

# shellcheck shell=bash
# The benchmark's optional peers: their Debian packages, and the builds that CMake does not do.
# Sourced by ./dev, after third_party/debian.sh.

load_packages=(curl wrk) # for the example server
soci_packages=(libsoci-dev)
rust_packages=(cargo rustc pkgconf librust-libc-dev librust-r2d2-dev librust-rusqlite-dev
  librust-tokio-dev)
go_packages=(golang-go gcc golang-github-mattn-go-sqlite3-dev)

# With COPOOL_BENCH_PEERS=installed, the peers are those whose packages are already here.
install_peers() {
  need "${load_packages[@]}"
  [[ ${COPOOL_BENCH_PEERS:-} == installed ]] ||
    need "${soci_packages[@]}" "${rust_packages[@]}" "${go_packages[@]}"
}

# build_rust_peer SOURCES OUTPUT
build_rust_peer() {
  local crates=/usr/share/cargo/registry work=$2/rust
  rm -f "$2/peer_rust"
  [[ -x /usr/bin/cargo ]] || return 0
  local crate
  for crate in r2d2 rusqlite tokio; do
    compgen -G "$crates/$crate-[0-9]*" >/dev/null || return 0
  done

  # Cargo writes its lock file beside the manifest, so it gets a copy.
  mkdir -p "$work/home"
  cp -pR "$1/rust/." "$work"
  printf '[source]\ncrates-io.replace-with = "debian"\ndebian.directory = "%s"\n' "$crates" \
    >"$work/home/config.toml"
  CARGO_HOME=$work/home RUSTC=/usr/bin/rustc /usr/bin/cargo build --release --offline \
    --manifest-path "$work/Cargo.toml" --target-dir "$work/target"
  cp "$work/target/release/peer_rust" "$2"
}

# build_go_peer SOURCES OUTPUT
build_go_peer() {
  local packages=/usr/share/gocode
  if [[ ! -x /usr/bin/go || ! -d $packages/src/github.com/mattn/go-sqlite3 ]]; then
    rm -f "$2/peer_go"
    return
  fi
  GO111MODULE=off GOPATH=$packages GOCACHE=$2/go-cache GOFLAGS='' CGO_ENABLED=1 \
    /usr/bin/go build -tags libsqlite3 -o "$2/peer_go" "$1"/go/*.go
}

# build_peers OUTPUT: builds, offline, each peer whose toolchain is here. The harness reports the
# others as not run.
build_peers() {
  local sources
  sources=$(dirname "${BASH_SOURCE[0]}")/contenders
  build_rust_peer "$sources" "$1"
  build_go_peer "$sources" "$1"
}

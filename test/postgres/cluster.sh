#!/usr/bin/env bash
# A throwaway PostgreSQL primary, a streaming replica and two pgbouncers in front of the primary, in
# a private temporary folder. They listen on Unix sockets in that folder only, so they can neither
# meet nor disturb any other cluster.
#
#   cluster.sh run COMMAND...    make them, run the command, and remove them
#
# The command finds connection strings in COPOOL_PG_PRIMARY, COPOOL_PG_REPLICA,
# COPOOL_PG_SESSION_POOLER and COPOOL_PG_TRANSACTION_POOLER, the folder in COPOOL_PG_DIR, and
# PostgreSQL's programs on its PATH. It may call:
#
#   cluster.sh start|stop|crash|promote primary|replica
#   cluster.sh restore           start the primary, and make a new replica of it
set -euo pipefail

declare -A ports=([primary]=6001 [replica]=6002 [session]=6011 [transaction]=6012)

# PostgreSQL refuses to run as root.
as_owner() {
  local drop=()
  ((EUID != 0)) || drop=(setpriv --reuid=nobody --regid="$(id -g nobody)" --clear-groups)
  (cd "$COPOOL_PG_DIR" && "${drop[@]}" "$@")
}

# control SERVER ARGS...
control() { as_owner pg_ctl --silent --wait --pgdata "$COPOOL_PG_DIR/$1" "${@:2}"; }
is_running() { control "$1" status >/dev/null 2>&1; }

start() {
  is_running "$1" && return
  control "$1" start --log "$COPOOL_PG_DIR/$1.log" --options "-p ${ports[$1]}" || {
    cat "$COPOOL_PG_DIR/$1.log" >&2
    return 1
  }
}
stop() { control "$1" stop --mode fast; }
crash() { ! is_running "$1" || control "$1" stop --mode immediate; }
promote() { control "$1" promote; }

restore() {
  crash replica
  start primary
  rm -rf "${COPOOL_PG_DIR:?}/replica"
  as_owner pg_basebackup --dbname "$COPOOL_PG_PRIMARY" --pgdata "$COPOOL_PG_DIR/replica" \
    --write-recovery-conf --checkpoint fast --no-sync
  start replica
}

# start_pooler MODE SERVER_CONNECTIONS
start_pooler() {
  cat >"$COPOOL_PG_DIR/$1.ini" <<CONF
[databases]
* = host=$COPOOL_PG_DIR port=${ports[primary]}
[pgbouncer]
pool_mode = $1
default_pool_size = $2
listen_port = ${ports[$1]}
unix_socket_dir = $COPOOL_PG_DIR
auth_type = trust
auth_file = $COPOOL_PG_DIR/users.txt
admin_users = copool
server_login_retry = 0
logfile = $COPOOL_PG_DIR/$1.log
pidfile = $COPOOL_PG_DIR/$1.pid
CONF
  as_owner pgbouncer --daemon --quiet "$COPOOL_PG_DIR/$1.ini"
  local attempt
  for ((attempt = 0; attempt < 600; ++attempt)); do
    pg_isready --quiet --dbname "$COPOOL_PG_PRIMARY port=${ports[$1]}" && return
    sleep 0.05
  done
  cat "$COPOOL_PG_DIR/$1.log" >&2
  return 1
}

stop_pooler() { [[ ! -s $COPOOL_PG_DIR/$1.pid ]] || kill -KILL "$(<"$COPOOL_PG_DIR/$1.pid")"; }

remove() {
  stop_pooler session || true
  stop_pooler transaction || true
  crash replica || true
  crash primary || true
  rm -rf "$COPOOL_PG_DIR"
}

run() {
  unset "${!PG@}"
  umask 022 # the servers' user reads the files that are written here
  PATH=$(pg_config --bindir):$PATH:/usr/sbin
  # Not under TMPDIR: a socket's path has about 100 bytes, and another user must be able to reach it.
  COPOOL_PG_DIR=$(mktemp -d /tmp/copool-pg.XXXXXX)
  trap remove EXIT
  ((EUID != 0)) || chown nobody "$COPOOL_PG_DIR"
  local common="host=$COPOOL_PG_DIR user=copool dbname=postgres"
  export COPOOL_PG_DIR COPOOL_PG_PRIMARY="$common port=${ports[primary]}" \
    COPOOL_PG_REPLICA="$common port=${ports[replica]}" \
    COPOOL_PG_SESSION_POOLER="$common port=${ports[session]}" \
    COPOOL_PG_TRANSACTION_POOLER="$common port=${ports[transaction]}"

  as_owner initdb --pgdata "$COPOOL_PG_DIR/primary" --username copool --auth trust \
    --encoding UTF8 --locale C --no-sync >/dev/null
  cat >>"$COPOOL_PG_DIR/primary/postgresql.conf" <<CONF
listen_addresses = ''
unix_socket_directories = '$COPOOL_PG_DIR'
fsync = off
CONF
  cat >"$COPOOL_PG_DIR/primary/pg_hba.conf" <<CONF
local all guarded scram-sha-256
local all all trust
local replication all trust
CONF
  restore
  echo '"copool" ""' >"$COPOOL_PG_DIR/users.txt"
  start_pooler session 20
  start_pooler transaction 3
  "$@"
}

case ${1:-} in
  run) run "${@:2}" ;;
  start | stop | crash | promote | restore)
    : "${COPOOL_PG_DIR:?is not set: this works only under \"cluster.sh run\"}"
    "$@"
    ;;
  *)
    echo "Usage: cluster.sh run COMMAND..." >&2
    exit 2
    ;;
esac

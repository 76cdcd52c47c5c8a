package main

// The setting of copool's tune_sqlite, which go-sqlite3 does not offer.

/*
#cgo LDFLAGS: -lsqlite3
#include <sqlite3.h>
static void turn_off_statistics(void) { sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0); }
*/
import "C"

func tuneSQLite() { C.turn_off_statistics() }

// It is 0 if the statistics are off, which the harness checks.
func sqlitePeakBytes() int64 { return int64(C.sqlite3_memory_highwater(0)) }

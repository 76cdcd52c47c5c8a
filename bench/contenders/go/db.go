package main

// The peer itself: database/sql over go-sqlite3, with a pool of readers and one writer.

import (
	"database/sql"
	"net/url"

	sqlite3 "github.com/mattn/go-sqlite3"
)

type row struct {
	value int64
	name  string
}

// Each statement is prepared once on every connection that runs it.
type database struct {
	short, slow, insert *sql.Stmt
}

func openPool(name, file, pragmas string, size int) *sql.DB {
	sql.Register(name, &sqlite3.SQLiteDriver{ConnectHook: func(c *sqlite3.SQLiteConn) error {
		_, err := c.Exec(pragmas, nil)
		return err
	}})
	uri := url.URL{Scheme: "file", Path: file, RawQuery: "_mutex=no"}
	pool := must(sql.Open(name, uri.String()))
	pool.SetMaxOpenConns(size)
	pool.SetMaxIdleConns(size) // or all but two are closed whenever they are idle
	return pool
}

func openDatabase(p *plan) *database {
	readers := openPool("readers", p.database, p.readerPragmas, p.readers)
	writer := openPool("writer", p.database, p.writerPragmas, 1)
	db := &database{short: must(readers.Prepare(p.readSQL)), insert: must(writer.Prepare(p.writeSQL))}
	if p.slowSQL != "" {
		db.slow = must(readers.Prepare(p.slowSQL))
	}
	return db
}

// No call has a context: with one that can be cancelled, the driver starts a goroutine a row.
func read(statement *sql.Stmt, key int64) ([]row, error) {
	cursor, err := statement.Query(key)
	if err != nil {
		return nil, err
	}
	defer cursor.Close()
	var rows []row
	var next row
	for cursor.Next() {
		if err := cursor.Scan(&next.value, &next.name); err != nil {
			return nil, err
		}
		rows = append(rows, next)
	}
	return rows, cursor.Err()
}

func (db *database) write(key int64) (int64, error) {
	result, err := db.insert.Exec(key)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

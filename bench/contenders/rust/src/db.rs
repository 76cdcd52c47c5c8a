//! The peer itself: r2d2 pools of rusqlite connections, used through `spawn_blocking`.

use crate::Plan;
use rusqlite::Connection;
use tokio::runtime::{Builder, Runtime};

pub type Rows = Vec<(i64, String)>;

struct Manager {
    database: &'static str,
    pragmas: &'static str,
}

impl r2d2::ManageConnection for Manager {
    type Connection = Connection;
    type Error = rusqlite::Error;

    fn connect(&self) -> rusqlite::Result<Connection> {
        let connection = Connection::open(self.database)?; // with SQLITE_OPEN_NO_MUTEX
        connection.execute_batch(self.pragmas)?;
        Ok(connection)
    }

    fn is_valid(&self, _: &mut Connection) -> rusqlite::Result<()> {
        Ok(())
    }

    fn has_broken(&self, _: &mut Connection) -> bool {
        false
    }
}

/// Connections, and as many blocking threads. With tokio's shared pool of 512, surplus threads
/// would fight over the connections, and waiting writes would hold threads that reads need.
struct Lane {
    connections: r2d2::Pool<Manager>,
    threads: Runtime,
}

impl Lane {
    fn new(database: &'static str, pragmas: &'static str, size: usize) -> Lane {
        Lane {
            connections: r2d2::Pool::builder()
                .max_size(size as u32)
                .test_on_check_out(false)
                .idle_timeout(None)
                .max_lifetime(None)
                .build(Manager { database, pragmas })
                .expect("cannot connect"),
            threads: Builder::new_current_thread()
                .max_blocking_threads(size)
                .build()
                .expect("cannot make the blocking pool"),
        }
    }

    async fn run<T, F>(&'static self, work: F) -> rusqlite::Result<T>
    where
        T: Send + 'static,
        F: FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    {
        self.threads
            .spawn_blocking(move || work(&self.connections.get().expect("no connection")))
            .await
            .expect("the blocking task failed")
    }
}

pub struct Db {
    readers: Lane,
    writer: Lane,
}

impl Db {
    pub fn open(plan: &Plan) -> Db {
        Db {
            readers: Lane::new(plan.database, plan.reader_pragmas, plan.readers),
            writer: Lane::new(plan.database, plan.writer_pragmas, 1),
        }
    }

    pub async fn read(&'static self, sql: &'static str, key: i64) -> rusqlite::Result<Rows> {
        let query = move |connection: &Connection| {
            let mut statement = connection.prepare_cached(sql)?;
            let rows = statement.query_map([key], |row| Ok((row.get(0)?, row.get(1)?)))?;
            rows.collect()
        };
        self.readers.run(query).await
    }

    pub async fn write(&'static self, sql: &'static str, key: i64) -> rusqlite::Result<usize> {
        let insert = move |connection: &Connection| connection.prepare_cached(sql)?.execute([key]);
        self.writer.run(insert).await
    }
}

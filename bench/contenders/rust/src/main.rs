//! Puts the peer in db.rs under the load of ../load.hpp, by the protocol of bench/plan.hpp.

mod db;

use db::{Db, Rows};
use rusqlite::ffi;
use std::collections::HashMap;
use std::fs::File;
use std::os::unix::io::{AsRawFd, FromRawFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::io::{unix::AsyncFd, Interest};
use tokio::runtime::Builder;

pub struct Plan {
    database: &'static str,
    read_sql: &'static str,
    slow_sql: &'static str,
    write_sql: &'static str,
    reader_pragmas: &'static str,
    writer_pragmas: &'static str,
    keys: u32,
    rows: usize,
    write_percent: u64,
    tuned: bool,
    readers: usize,
    callers: u64,
    loop_threads: usize,
    rate: f64,
    warm_up: f64,
    seconds: f64,
}

fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

impl Plan {
    fn from_arguments() -> Plan {
        let given: HashMap<_, _> = std::env::args()
            .filter_map(|argument| leak(argument).split_once('='))
            .collect();
        let text = |name| *given.get(name).expect("copool_bench runs this program");
        let number = |name| text(name).parse::<f64>().expect(name);
        Plan {
            database: text("database"),
            read_sql: text("read_sql"),
            slow_sql: text("slow_sql"),
            write_sql: text("write_sql"),
            reader_pragmas: text("reader_pragmas"),
            writer_pragmas: text("writer_pragmas"),
            keys: number("keys") as u32,
            rows: number("rows") as usize,
            write_percent: number("write_percent") as u64,
            tuned: number("tuned") != 0.0,
            readers: number("readers") as usize,
            callers: number("callers") as u64,
            loop_threads: number("loop_threads") as usize,
            rate: number("rate"),
            warm_up: number("warm_up"),
            seconds: number("seconds"),
        }
    }

    /// Whether call `n` writes, and its key.
    fn nth_call(&self, n: u64) -> (bool, i64) {
        let mut x = (n + 1).wrapping_mul(0x9e3779b97f4a7c15);
        x = (x ^ (x >> 30)).wrapping_mul(0xbf58476d1ce4e5b9);
        x = (x ^ (x >> 27)).wrapping_mul(0x94d049bb133111eb);
        x ^= x >> 31;
        let writes = (x >> 32) % 100 < self.write_percent;
        (writes, i64::from(x as u32 % self.keys))
    }
}

fn check_rows(rows: rusqlite::Result<Rows>, key: i64, count: usize) {
    let rows = rows.expect("a read failed");
    assert_eq!(rows.len(), count, "rows of read {key}");
    for (id, (value, name)) in (key..).zip(&rows) {
        assert!(
            *value == id * 7 + 3
                && name.len() == 24
                && name.as_bytes()[23] == b'0' + (id % 10) as u8,
            "item {id} was read as {value}, {name:?}"
        );
    }
}

/// A timerfd in the reactor, as Asio's timers are. tokio's own round up to a millisecond, which
/// would be counted as latency.
struct Timer(AsyncFd<File>);

impl Timer {
    fn new() -> Timer {
        // SAFETY: the descriptor is new, so the File is its only owner.
        let file = unsafe {
            let fd = libc::timerfd_create(libc::CLOCK_MONOTONIC, libc::TFD_NONBLOCK);
            assert!(fd >= 0, "cannot make a timer");
            File::from_raw_fd(fd)
        };
        Timer(AsyncFd::with_interest(file, Interest::READABLE).expect("cannot watch the timer"))
    }

    async fn sleep_until(&self, due: Instant) {
        loop {
            let left = due.saturating_duration_since(Instant::now());
            if left.is_zero() {
                return;
            }
            let setting = libc::itimerspec {
                it_interval: timespec(Duration::ZERO),
                it_value: timespec(left),
            };
            // SAFETY: the setting outlives the call, and the old one may be null.
            unsafe { libc::timerfd_settime(self.0.as_raw_fd(), 0, &setting, std::ptr::null_mut()) };
            let mut ready = self.0.readable().await.expect("the timer failed");
            ready.clear_ready();
        }
    }
}

fn timespec(duration: Duration) -> libc::timespec {
    libc::timespec {
        tv_sec: duration.as_secs() as _,
        tv_nsec: duration.subsec_nanos() as _,
    }
}

fn cpu_seconds() -> f64 {
    let mut time = timespec(Duration::ZERO);
    // SAFETY: `time` is valid for writing.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

#[derive(Default)]
struct Tally {
    calls: i64,
    writes: i64,
    key_sum: i64,
}

#[derive(Default)]
struct Phase {
    tally: Tally,
    seconds: f64,
    cpu: f64,
    latencies: Vec<Duration>,
    lags: Vec<Duration>,
}

#[derive(Clone, Copy)]
struct Load {
    plan: &'static Plan,
    db: &'static Db,
}

impl Load {
    /// Makes at least one call, and none after `deadline`. Also gives how long after it that ended.
    async fn caller(self, mut n: u64, deadline: Instant) -> (Tally, Duration) {
        let mut tally = Tally::default();
        loop {
            let (writes, key) = self.plan.nth_call(n);
            if writes {
                let changed = self.db.write(self.plan.write_sql, key).await;
                assert_eq!(changed.expect("a write failed"), 1, "rows of write {key}");
                tally.writes += 1;
                tally.key_sum += key;
            } else {
                let rows = self.db.read(self.plan.read_sql, key).await;
                check_rows(rows, key, self.plan.rows);
            }
            tally.calls += 1;
            n += 1;
            if let Some(overrun) = Instant::now().checked_duration_since(deadline) {
                return (tally, overrun);
            }
        }
    }

    async fn read_slowly(self, over: Arc<AtomicBool>) {
        let mut key = 0;
        while !self.plan.slow_sql.is_empty() && !over.load(Relaxed) {
            check_rows(self.db.read(self.plan.slow_sql, key).await, key, 1);
            key = (key + 1) % i64::from(self.plan.keys);
        }
    }

    async fn run(self, callers: u64, rate: f64, seconds: f64) -> Phase {
        let (start, cpu_at_start) = (Instant::now(), cpu_seconds());
        let over = Arc::new(AtomicBool::new(false));
        let lags = tokio::spawn(watch_lag(over.clone()));
        let slow = tokio::spawn(self.read_slowly(over.clone()));

        let mut tasks = Vec::new();
        if rate > 0.0 {
            let timer = Timer::new();
            for n in 0..(rate * seconds).ceil() as u64 {
                let due = start + Duration::from_secs_f64(n as f64 / rate);
                timer.sleep_until(due).await;
                tasks.push(tokio::spawn(self.caller(n, due)));
            }
        } else {
            let deadline = start + Duration::from_secs_f64(seconds);
            tasks.extend((0..callers).map(|i| tokio::spawn(self.caller(i << 32, deadline))));
        }

        let mut phase = Phase::default();
        for task in tasks {
            let (tally, overrun) = task.await.expect("a caller failed");
            phase.tally.calls += tally.calls;
            phase.tally.writes += tally.writes;
            phase.tally.key_sum += tally.key_sum;
            if rate > 0.0 {
                phase.latencies.push(overrun);
            }
        }
        phase.seconds = start.elapsed().as_secs_f64();
        phase.cpu = cpu_seconds() - cpu_at_start;

        over.store(true, Relaxed);
        slow.await.expect("the slow reader failed");
        phase.lags = lags.await.expect("the lag watcher failed");
        phase
    }
}

async fn watch_lag(over: Arc<AtomicBool>) -> Vec<Duration> {
    let timer = Timer::new();
    let mut lags = Vec::new();
    while !over.load(Relaxed) {
        let due = Instant::now() + Duration::from_millis(1);
        timer.sleep_until(due).await;
        lags.push(due.elapsed());
    }
    lags
}

fn percentile_us(samples: &mut [Duration], fraction: f64) -> f64 {
    match (fraction * samples.len() as f64).ceil() as usize {
        0 => 0.0,
        rank => samples.select_nth_unstable(rank - 1).1.as_secs_f64() * 1e6,
    }
}

fn peak_kib() -> String {
    let status = std::fs::read_to_string("/proc/self/status").expect("no /proc/self/status");
    let mut from_field = status.split_whitespace().skip_while(|w| *w != "VmHWM:");
    from_field.nth(1).expect("no VmHWM").to_owned()
}

fn main() {
    let plan = leak(Plan::from_arguments());
    if plan.tuned {
        // SAFETY: no other thread exists yet, and this option takes one int.
        unsafe { ffi::sqlite3_config(ffi::SQLITE_CONFIG_MEMSTATUS, 0) };
    }
    let db = leak(Db::open(plan));
    let runtime = match plan.loop_threads {
        1 => Builder::new_current_thread().enable_io().build(),
        n => Builder::new_multi_thread()
            .worker_threads(n)
            .enable_io()
            .build(),
    }
    .expect("cannot start tokio");
    let run = |callers, rate, seconds| {
        let phase = runtime.spawn(Load { plan, db }.run(callers, rate, seconds));
        runtime.block_on(phase).expect("the load failed")
    };

    let warm_up = run(plan.callers.min(64), 0.0, plan.warm_up).tally;
    let mut phase = run(plan.callers, plan.rate, plan.seconds);
    println!("calls {}", phase.tally.calls);
    println!("seconds {}", phase.seconds);
    println!("cpu_seconds {}", phase.cpu);
    println!("writes {}", warm_up.writes + phase.tally.writes);
    println!("key_sum {}", warm_up.key_sum + phase.tally.key_sum);
    println!("p50_us {}", percentile_us(&mut phase.latencies, 0.5));
    println!("p99_us {}", percentile_us(&mut phase.latencies, 0.99));
    println!("p999_us {}", percentile_us(&mut phase.latencies, 0.999));
    println!("lag_p99_us {}", percentile_us(&mut phase.lags, 0.99));
    println!("peak_kib {}", peak_kib());
    println!("sqlite_version {}", rusqlite::version_number());
    // SAFETY: it only reads a counter.
    let sqlite_peak_bytes = unsafe { ffi::sqlite3_memory_highwater(0) };
    println!("sqlite_peak_bytes {sqlite_peak_bytes}");
}

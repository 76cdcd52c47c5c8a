// Puts the peer in db.go under the load of ../load.hpp, by the protocol of bench/plan.hpp.
package main

import (
	"fmt"
	"log"
	"math"
	"os"
	"runtime/debug"
	"sort"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	sqlite3 "github.com/mattn/go-sqlite3"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

type plan struct {
	database, readSQL, slowSQL, writeSQL, readerPragmas, writerPragmas string
	keys, rows, writePercent, readers, callers, tuned                  int
	rate, warmUp, seconds                                              float64
}

func planFromArguments() *plan {
	given := map[string]string{}
	for _, argument := range os.Args[1:] {
		name, value, _ := strings.Cut(argument, "=")
		given[name] = value
	}
	if given["database"] == "" {
		log.Fatal("copool_bench runs this program")
	}
	number := func(name string) float64 { return must(strconv.ParseFloat(given[name], 64)) }
	return &plan{
		database:      given["database"],
		readSQL:       given["read_sql"],
		slowSQL:       given["slow_sql"],
		writeSQL:      given["write_sql"],
		readerPragmas: given["reader_pragmas"],
		writerPragmas: given["writer_pragmas"],
		keys:          int(number("keys")),
		rows:          int(number("rows")),
		writePercent:  int(number("write_percent")),
		readers:       int(number("readers")),
		callers:       int(number("callers")),
		tuned:         int(number("tuned")),
		rate:          number("rate"),
		warmUp:        number("warm_up"),
		seconds:       number("seconds"),
	}
}

func (p *plan) nthCall(n uint64) (writes bool, key int64) {
	x := (n + 1) * 0x9e3779b97f4a7c15
	x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9
	x = (x ^ (x >> 27)) * 0x94d049bb133111eb
	x ^= x >> 31
	return int((x>>32)%100) < p.writePercent, int64(uint32(x) % uint32(p.keys))
}

func checkRows(rows []row, key int64, count int) {
	if len(rows) != count {
		log.Fatalf("read %d gave %d rows, not %d", key, len(rows), count)
	}
	for i, r := range rows {
		id := key + int64(i)
		if r.value != id*7+3 || len(r.name) != 24 || r.name[23] != byte('0'+id%10) {
			log.Fatalf("item %d was read as %d, %q", id, r.value, r.name)
		}
	}
}

// A timerfd in the network poller, as Asio's timers are. time.Sleep can round up to a
// millisecond, which would be counted as latency.
type timer struct {
	fd   uintptr
	file *os.File
}

func newTimer() timer {
	const monotonic = 1
	fd, _, errno := syscall.RawSyscall(syscall.SYS_TIMERFD_CREATE, monotonic, syscall.O_NONBLOCK, 0)
	if errno != 0 {
		log.Fatal(errno)
	}
	return timer{fd, os.NewFile(fd, "timer")}
}

func (t timer) sleepUntil(due time.Time) {
	if left := time.Until(due); left > 0 {
		setting := [2]syscall.Timespec{{}, syscall.NsecToTimespec(int64(left))}
		syscall.RawSyscall6(syscall.SYS_TIMERFD_SETTIME, t.fd, 0, uintptr(unsafe.Pointer(&setting)), 0, 0, 0)
		var expirations [8]byte
		must(t.file.Read(expirations[:]))
	}
}

func cpuSeconds() float64 {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		log.Fatal(err)
	}
	return float64(usage.Utime.Nano()+usage.Stime.Nano()) / 1e9
}

func fromSeconds(seconds float64) time.Duration { return time.Duration(seconds * 1e9) }

// One stretch of load: the warm-up, or the measurement.
type phase struct {
	plan                  *plan
	db                    *database
	calls, writes, keySum atomic.Int64
	over                  atomic.Bool
	seconds, cpu          float64
	latencies, lags       []float64
}

// Makes calls from number n on, one after another: at least one, and none after the deadline.
func (ph *phase) caller(n uint64, deadline time.Time) {
	var calls, writes, keySum int64
	for ; calls == 0 || time.Until(deadline) > 0; calls++ {
		if write, key := ph.plan.nthCall(n + uint64(calls)); write {
			if changed := must(ph.db.write(key)); changed != 1 {
				log.Fatalf("write %d changed %d rows", key, changed)
			}
			writes++
			keySum += key
		} else {
			checkRows(must(read(ph.db.short, key)), key, ph.plan.rows)
		}
	}
	ph.calls.Add(calls)
	ph.writes.Add(writes)
	ph.keySum.Add(keySum)
}

func (ph *phase) readSlowly() {
	for key := int64(0); ph.db.slow != nil && !ph.over.Load(); key = (key + 1) % int64(ph.plan.keys) {
		checkRows(must(read(ph.db.slow, key)), key, 1)
	}
}

func (ph *phase) watchLag() {
	for timer := newTimer(); !ph.over.Load(); {
		due := time.Now().Add(time.Millisecond)
		timer.sleepUntil(due)
		ph.lags = append(ph.lags, time.Since(due).Seconds())
	}
}

func spawn(group *sync.WaitGroup, task func()) {
	group.Add(1)
	go func() {
		defer group.Done()
		task()
	}()
}

func run(p *plan, db *database, callers int, rate, seconds float64) *phase {
	ph := &phase{plan: p, db: db, latencies: make([]float64, int(math.Ceil(rate*seconds)))}
	start, cpuAtStart := time.Now(), cpuSeconds()
	var background, tasks sync.WaitGroup
	spawn(&background, ph.watchLag)
	spawn(&background, ph.readSlowly)

	if rate > 0 {
		timer := newTimer()
		for i := range ph.latencies {
			n, due := i, start.Add(fromSeconds(float64(i)/rate))
			timer.sleepUntil(due)
			spawn(&tasks, func() {
				ph.caller(uint64(n), due)
				ph.latencies[n] = time.Since(due).Seconds()
			})
		}
	} else {
		for i := 0; i < callers; i++ {
			first := uint64(i) << 32
			spawn(&tasks, func() { ph.caller(first, start.Add(fromSeconds(seconds))) })
		}
	}
	tasks.Wait()
	ph.seconds, ph.cpu = time.Since(start).Seconds(), cpuSeconds()-cpuAtStart

	ph.over.Store(true)
	background.Wait()
	return ph
}

func percentileMicros(samples []float64, fraction float64) float64 {
	if len(samples) == 0 {
		return 0
	}
	sort.Float64s(samples)
	return samples[int(math.Ceil(fraction*float64(len(samples))))-1] * 1e6
}

func peakKiB() string {
	_, rest, _ := strings.Cut(string(must(os.ReadFile("/proc/self/status"))), "VmHWM:")
	return strings.Fields(rest)[0]
}

func main() {
	log.SetFlags(0)
	// With a heap this small, the default would collect far more often than a real server does.
	debug.SetGCPercent(400)
	p := planFromArguments()
	if p.tuned != 0 {
		tuneSQLite()
	}
	db := openDatabase(p)

	warmUp := run(p, db, int(math.Min(float64(p.callers), 64)), 0, p.warmUp)
	ph := run(p, db, p.callers, p.rate, p.seconds)
	_, version, _ := sqlite3.Version()
	fmt.Println("calls", ph.calls.Load())
	fmt.Println("seconds", ph.seconds)
	fmt.Println("cpu_seconds", ph.cpu)
	fmt.Println("writes", warmUp.writes.Load()+ph.writes.Load())
	fmt.Println("key_sum", warmUp.keySum.Load()+ph.keySum.Load())
	fmt.Println("p50_us", percentileMicros(ph.latencies, 0.5))
	fmt.Println("p99_us", percentileMicros(ph.latencies, 0.99))
	fmt.Println("p999_us", percentileMicros(ph.latencies, 0.999))
	fmt.Println("lag_p99_us", percentileMicros(ph.lags, 0.99))
	fmt.Println("peak_kib", peakKiB())
	fmt.Println("sqlite_version", version)
	fmt.Println("sqlite_peak_bytes", sqlitePeakBytes())
}

// A program for release 23b1ed0 that has its own conversions for types that copool has since
// learnt, and its own things with the names that copool has since taken.

#include <copool/copool.hpp>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/uuid/uuid.hpp>
#include <iostream>

// Another part of the same program may include this.
#if __has_include(<copool/values/uuid.hpp>)
#include <copool/values/uuid.hpp>
#endif

namespace asio = boost::asio;
using copool::Connection;
using namespace std::chrono_literals;

// Common names, which must still mean these inside a specialisation of ValueTraits.
using Uuid = boost::uuids::uuid;
using Time = std::chrono::sys_seconds;
using Date = std::chrono::sys_days;
using List = std::vector<std::string>;
using Value = std::string;
enum class Cause : std::uint8_t { Wind, Rain };
struct Row {
  int number;
};
struct BadRow {};

template <class Enum>
  requires std::is_enum_v<Enum>
struct copool::ValueTraits<Enum> {
  using Stored = Value;
  static Value to_sql(Cause cause) { return cause == Cause::Wind ? "wind" : "rain"; }
  static Cause from_sql(const Value& text) { return text == "wind" ? Cause::Wind : Cause::Rain; }
};

template <class Ticks>
struct copool::ValueTraits<std::chrono::sys_time<Ticks>> {
  using Stored = std::int64_t;
  static Stored to_sql(Time time) { return time.time_since_epoch().count(); }
  static Time from_sql(Stored seconds) { return Time(std::chrono::seconds(seconds)); }
};

template <>
struct copool::ValueTraits<Date> {
  using Stored = std::int64_t;
  static Stored to_sql(Date day) { return day.time_since_epoch().count(); }
  static Date from_sql(Stored days) { return Date(std::chrono::days(days)); }
};

template <>
struct copool::ValueTraits<Uuid> {
  using Stored = int;
  static int to_sql(const Uuid& id) { return *id.begin(); }
  static Uuid from_sql(int first) { return {{static_cast<std::uint8_t>(first)}}; }
};

template <>
struct copool::ValueTraits<List> {
  using Stored = Value;
  static Value to_sql(const List& words) { return words.at(0); }
  static List from_sql(const Value& word) { return {word}; }
};

template <>
struct copool::ValueTraits<Row> {
  using Stored = int;
  static int to_sql(Row row) { return row.number; }
  static Row from_sql(int number) { return number < 0 ? throw BadRow() : Row{number}; }
};

// The names that copool now has too.
struct SqlRow {
  int id;
};
struct SqlArgs {
  int id;
};
template <class T>
struct ByName {
  T name;
};

// A function template of copool's would be found through the argument, and would match better.
std::string list(const copool::Queries<Connection>&) { return "my list"; }
template <class T>
std::string fields(const T&) {
  return "my fields";
}

// The same holds for the functions that make a statement, though they take their text first.
template <class... Args>
std::string execute(const std::string&, Args&&...) {
  return "my execute";
}
template <class T>
T query_one(const std::string&, Connection&) {
  return "my query_one";
}
template <class T, class Db>
T query_optional(std::string_view, const Db&) {
  return "my query_optional";
}
template <class T, class... Args>
T query_all(std::string_view, const Args&...) {
  return "my query_all";
}

namespace with_directive {
using namespace copool;

// Here copool's names are visible too, and the usual helpers must not become ambiguous.
bool calls_my_helpers(Connection& db);
}  // namespace with_directive

int execute(Connection& db, const std::string& sql) { return db.query_one<int>(sql); }
template <class T, class... Args>
T query_one(Connection& db, std::string_view sql, const Args&... args) {
  return db.query_one<T>(sql, args...);
}

bool with_directive::calls_my_helpers(Connection& db) {
  return execute(db, "SELECT 1") + query_one<int>(db, "SELECT ?", 2) == 3;
}

namespace shop {

struct Item {
  int id;
  std::string name;
};

// GCC cannot find the names of these fields.
struct Odd {
  volatile int id;
  const int other;
};

}  // namespace shop

void require(bool holds, const char* claim) {
  if (!holds) throw std::logic_error(claim);
}

template <class T>
void require_stored_as(Connection& db, const T& value, const char* text) {
  require(db.query_one<std::string>("SELECT CAST(? AS text)", value) == text, text);
  require(db.query_one<T>("SELECT ?", value) == value, text);
  require(db.query_one<std::tuple<std::optional<T>>>("SELECT ?", value) == std::tuple(value), text);
}

void check(Connection& db) {
  require_stored_as(db, Cause::Rain, "rain");
  require_stored_as(db, Time(90s), "90");
  require_stored_as(db, Date(std::chrono::days(3)), "3");
  require_stored_as(db, Uuid{{7}}, "7");
  require_stored_as(db, List{"word"}, "word");

  require(list(db) == "my list" && fields(db) == "my fields", "my functions are called");
  const std::string_view text = "SELECT 1";
  require(execute("SELECT 1", db) == "my execute" &&
              query_one<std::string>("SELECT 1", db) == "my query_one" &&
              query_optional<std::string>(text, db) == "my query_optional" &&
              query_all<std::string>(text, db, 1) == "my query_all" &&
              with_directive::calls_my_helpers(db),
          "my query functions are called");
  require(db.query_one<SqlRow>("SELECT 1").id + db.query_one<SqlArgs>("SELECT 2").id +
                  db.query_one<ByName<int>>("SELECT 3").name ==
              6,
          "my types are rows");
  require(db.query_one<shop::Odd>("SELECT 1, 2").other == 2, "any struct is a row");
  require(db.query_one<std::array<int, 2>>("SELECT 1, 2")[1] == 2, "an array is a row");
  require(db.query_one<shop::Item>("SELECT 1 AS name, 'x' AS id").id == 1, "order decides");

  bool caught = false;
  try {
    db.query_one<Row>("SELECT -1");
  } catch (const BadRow&) {
    caught = true;
  }
  require(caught, "an exception from from_sql keeps its type");
}

asio::awaitable<void> run(copool::DbPool pool, int& status) {
  copool::Result<void> result = co_await pool.open(":memory:");
  if (result) result = co_await pool.try_read(check);
  if (!result) std::cerr << result.error() << '\n';
  status = result ? EXIT_SUCCESS : EXIT_FAILURE;
}

int main() {
  asio::io_context io;
  int status = EXIT_FAILURE;
  asio::co_spawn(io, run(copool::DbPool(io.get_executor()), status), [](std::exception_ptr) {});
  io.run();
  return status;
}

// Random values of every type go into a column, and must come back equal and be found again.

#include "values/both_test.hpp"

#include <copool/values/json.hpp>
#include <copool/values/uuid.hpp>

#include <bit>
#include <cstdlib>
#include <random>

namespace copool::test {
namespace {

namespace json = boost::json;
namespace chrono = std::chrono;

enum class Wide : std::int64_t {};

/// Everything but arrays, in the order of `create_samples`.
struct Sample {
  int id;
  bool flag;
  std::int64_t number;
  double ratio;
  std::string label;
  std::optional<std::string> note;
  Wide kind;
  chrono::sys_time<chrono::microseconds> moment;
  chrono::sys_seconds plain;
  chrono::sys_days day;
  chrono::year_month_day birthday;
  boost::uuids::uuid token;
  json::value document;
  Blob payload;
  std::vector<std::uint8_t> octets;
  std::array<std::byte, 3> digest;

  bool operator==(const Sample&) const = default;
};

constexpr std::string_view create_samples = R"(
  CREATE TABLE samples(id int PRIMARY KEY, flag boolean, number bigint, ratio float8, label text,
    note text, kind bigint, moment timestamptz, plain timestamp, day date, birthday date,
    token uuid, document jsonb, payload bytea, octets bytea, digest bytea))";

struct ArraySample {
  int id;
  std::vector<bool> flags;
  std::vector<std::optional<std::int64_t>> numbers;
  std::vector<double> ratios;
  std::vector<std::optional<std::string>> labels;
  std::vector<chrono::sys_time<chrono::microseconds>> moments;
  std::vector<boost::uuids::uuid> tokens;
  std::vector<json::value> documents;
  std::vector<Blob> payloads;
  std::vector<std::vector<std::string>> grid;

  bool operator==(const ArraySample&) const = default;
};

class RoundTrip : public BothTest {
 protected:
  static constexpr int rows = 300;

  static unsigned seed() {
    const char* const given = std::getenv("COPOOL_SEED");  // NOLINT(concurrency-mt-unsafe)
    return given != nullptr ? static_cast<unsigned>(std::stoul(given)) : 1;
  }

  std::size_t below(std::size_t end) { return random_() % end; }
  /// The two ends come up often.
  std::int64_t between(std::int64_t low, std::int64_t high) {
    const std::size_t choice = below(20);
    if (choice < 2) return choice == 0 ? low : high;
    return std::uniform_int_distribution(low, high)(random_);
  }
  double real() {
    const auto number = std::bit_cast<double>(random_());
    return std::isnan(number) || below(20) == 0 ? -std::numeric_limits<double>::infinity() : number;
  }
  std::string text() {
    static constexpr std::array pieces{"a", " ",  "NULL", "\"", "'",  "\\", ",",  "{",   "}",
                                       "é", "😀", "\n",   "\t", "$1", ":a", "--", "\\N", "7"};
    std::string made;
    for (std::size_t n = below(5); n > 0; --n) made += pieces.at(below(pieces.size()));
    return made;
  }
  template <class Bytes>
  Bytes bytes(Bytes made) {
    for (auto& byte : made) byte = static_cast<std::remove_reference_t<decltype(byte)>>(random_());
    return made;
  }
  template <class Ticks>
  chrono::sys_time<Ticks> time() {
    using namespace std::chrono_literals;
    const chrono::sys_time<Ticks> first = chrono::sys_days(1y / 1 / 1);
    const chrono::sys_time<Ticks> end = chrono::sys_days(10000y / 1 / 1);
    return first + Ticks(between(0, (end - first).count() - 1));
  }
  json::value document(int depth = 0) {
    switch (below(depth < 3 ? 7 : 5)) {
      case 0: return nullptr;
      case 1: return below(2) == 0;
      case 2: return between(INT64_MIN + 1, INT64_MAX);
      case 3: return static_cast<double>(between(-1000, 1000)) + 0.5;
      case 4: return json::string(text());
      case 5: return json::array{document(depth + 1), document(depth + 1), text()};
      default: return json::object{{text(), document(depth + 1)}};
    }
  }
  template <class T>
  std::optional<T> maybe(T made) {
    return below(4) == 0 ? std::nullopt : std::optional(std::move(made));
  }
  template <class F>
  auto several(F make) {
    std::vector<decltype(make())> made;
    for (std::size_t n = below(4); n > 0; --n) made.push_back(make());
    return made;
  }

  std::vector<Sample> samples() {
    std::vector<Sample> made;
    made.reserve(rows);
    for (int id = 0; id < rows; ++id) {
      made.push_back({id, below(2) == 0, between(INT64_MIN, INT64_MAX), real(), text(),
                      maybe(text()), Wide{between(INT64_MIN, INT64_MAX)},
                      time<chrono::microseconds>(), time<chrono::seconds>(), time<chrono::days>(),
                      time<chrono::days>(), bytes(boost::uuids::uuid()), document(),
                      bytes(Blob(below(5))), bytes(std::vector<std::uint8_t>(below(5))),
                      bytes(std::array<std::byte, 3>())});
    }
    return made;
  }

  template <class T>
  void expect_stored(std::string_view table, const std::vector<T>& expected) {
    const std::vector<T> stored = all<T>(fmt::format("SELECT * FROM {} ORDER BY id", table));
    ASSERT_EQ(stored.size(), expected.size());
    for (std::size_t i = 0; i < stored.size(); ++i) ASSERT_TRUE(stored[i] == expected[i]) << i;
  }

  const ::testing::ScopedTrace trace{__FILE__, __LINE__, fmt::format("COPOOL_SEED={}", seed())};

 private:
  std::mt19937_64 random_{seed()};
};

TEST_P(RoundTrip, EveryTypeComesBackEqualAndIsFoundInAList) {
  for (const bool strict : {true, false}) {
    open(strict);
    script(create_samples);
    const std::vector<Sample> made = samples();
    write([&](auto& db) {
      db.execute_many(R"(INSERT INTO samples VALUES (:id, :flag, :number, :ratio, :label, :note,
        :kind, :moment, :plain, :day, :birthday, :token, :document, :payload, :octets, :digest))",
                      made);
    });
    expect_stored("samples", made);

    const auto expect_found = [&]<class T>(std::string_view column, T Sample::* member) {
      std::vector<T> wanted;
      for (std::size_t i = 0; i < made.size(); i += 7) wanted.push_back(made[i].*member);
      const auto is_wanted = [&](const Sample& sample) {
        return std::find(wanted.begin(), wanted.end(), sample.*member) != wanted.end();
      };
      const std::string sql = fmt::format("SELECT count(*) FROM samples WHERE {} IN ($1)", column);
      EXPECT_EQ(one<int>(sql, list(wanted)), std::ranges::count_if(made, is_wanted)) << column;
    };
    expect_found("flag", &Sample::flag);
    expect_found("ratio", &Sample::ratio);
    expect_found("label", &Sample::label);
    expect_found("kind", &Sample::kind);
    expect_found("moment", &Sample::moment);
    expect_found("day", &Sample::day);
    expect_found("token", &Sample::token);
    expect_found("payload", &Sample::payload);
  }
}

TEST_P(RoundTrip, TimesSortInTheirOwnOrder) {
  script("CREATE TABLE t(at timestamptz)");
  std::vector<chrono::sys_time<chrono::microseconds>> times;
  for (int i = 0; i < rows; ++i) {
    const auto second = time<chrono::seconds>();
    times.insert(times.end(), {second + 500'001us, second + 500ms, second, second + 20us});
  }
  write([&](auto& db) { db.execute_many("INSERT INTO t VALUES ($1)", times); });
  std::ranges::sort(times);
  EXPECT_TRUE(all<decltype(times)::value_type>("SELECT at FROM t ORDER BY at") == times);
}

RUN_ON_BOTH(RoundTrip);

using SqliteRoundTrip = RoundTrip;

TEST_P(SqliteRoundTrip, NanosecondsAreKept) {
  using Time = chrono::sys_time<chrono::nanoseconds>;
  for (int i = 0; i < rows; ++i) {
    const Time time{chrono::nanoseconds(between(INT64_MIN, INT64_MAX))};
    ASSERT_EQ(one<Time>("SELECT $1", time), time);
  }
}

RUN_ON(SqliteRoundTrip, "Sqlite");

#ifdef COPOOL_WITH_POSTGRES
using PgRoundTrip = RoundTrip;

TEST_P(PgRoundTrip, CopyInTakesEveryType) {
  script(create_samples);
  const std::vector<Sample> made = samples();
  const std::function<void(PgConnection&)> copy = [&](PgConnection& db) {
    db.copy_in("samples",
               {"id", "flag", "number", "ratio", "label", "note", "kind", "moment", "plain", "day",
                "birthday", "token", "document", "payload", "octets", "digest"},
               made);
  };
  value(await(postgres->try_write(copy)));
  expect_stored("samples", made);
}

TEST_P(PgRoundTrip, ArraysOfEveryTypeComeBackEqual) {
  script(R"(CREATE TABLE bound(id int, a bool[], b int8[], c float8[], d text[], e timestamptz[],
                               f uuid[], g jsonb[], h bytea[], i varchar[][]);
            CREATE TABLE copied(LIKE bound))");
  std::vector<ArraySample> made;
  made.reserve(rows);
  for (int id = 0; id < rows; ++id) {
    made.push_back({id, several([&] { return below(2) == 0; }),
                    several([&] { return maybe(between(INT64_MIN, INT64_MAX)); }),
                    several([&] { return real(); }), several([&] { return maybe(text()); }),
                    several([&] { return time<chrono::microseconds>(); }),
                    several([&] { return bytes(boost::uuids::uuid()); }),
                    several([&] { return document(); }),
                    several([&] { return bytes(Blob(below(4))); }),
                    several([&] { return std::vector{text(), text()}; })});
  }
  const std::function<void(PgConnection&)> store = [&](PgConnection& db) {
    db.execute_many("INSERT INTO bound VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)", made);
    db.copy_in("copied", {"id", "a", "b", "c", "d", "e", "f", "g", "h", "i"}, made);
  };
  value(await(postgres->try_write(store)));
  expect_stored("bound", made);
  expect_stored("copied", made);
}

RUN_ON(PgRoundTrip, "Postgres");
#endif

}  // namespace
}  // namespace copool::test

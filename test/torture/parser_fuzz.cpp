// Feeds mutated text to the parsers of times, arrays and placeholders, under AddressSanitizer, and
// checks what each returns against SQLite or against its own inverse.

#include "core/values/time_text.hpp"
#include "postgres/connection/array_text.hpp"
#include "postgres/connection/placeholders.hpp"
#include "postgres/connection/sql_text.hpp"
#include "sqlite/connection/placeholders.hpp"

#include <copool/core/error.hpp>

#include <gtest/gtest.h>
#include <sqlite3.h>

#include <algorithm>
#include <cstdlib>
#include <functional>
#include <random>
#include <set>

namespace copool::detail {
namespace {

using Texts = std::vector<std::string_view>;
using Compiled = std::unique_ptr<sqlite3_stmt, int (*)(sqlite3_stmt*)>;

class ParserFuzz : public ::testing::Test {
 protected:
  ParserFuzz() { sqlite3_open(":memory:", &db_); }
  ~ParserFuzz() override { sqlite3_close(db_); }

  /// Calls `check` with mutations of `samples`. It returns whether the text was valid, which a fair
  /// share must be.
  void fuzz(const Texts& samples, const Texts& pieces,
            const std::function<bool(std::string_view)>& check) {
    const int rounds = variable("COPOOL_TORTURE", 0) != 0 ? 300'000 : 3'000;
    int valid = 0;
    for (int round = 0; round < rounds; ++round) {
      std::string text(samples[below(samples.size())]);
      for (std::size_t edits = below(5); edits > 0; --edits) mutate(text, pieces);
      // Exactly as long as the text, so that a read past either end is caught.
      const std::vector<char> exact(text.begin(), text.end());
      valid += check({exact.data(), exact.size()}) ? 1 : 0;
      ASSERT_FALSE(HasFailure()) << "COPOOL_SEED=" << seed_ << ": "
                                 << ::testing::PrintToString(text);
    }
    EXPECT_GT(valid, rounds / 10);
    EXPECT_LT(valid, rounds);
  }

  /// Null unless SQLite takes all of `sql` as one statement.
  Compiled compile(std::string_view sql) {
    sqlite3_stmt* statement = nullptr;
    const char* rest = nullptr;
    sqlite3_prepare_v2(db_, sql.data(), static_cast<int>(sql.size()), &statement, &rest);
    Compiled compiled(statement, sqlite3_finalize);
    if (rest != sql.data() + sql.size()) compiled.reset();
    return compiled;
  }

 private:
  static unsigned long variable(const char* name, unsigned long otherwise) {
    const char* const text = std::getenv(name);  // NOLINT(concurrency-mt-unsafe): one thread
    return text != nullptr ? std::stoul(text) : otherwise;
  }
  std::size_t below(std::size_t end) { return random_() % end; }

  void mutate(std::string& text, const Texts& pieces) {
    const std::size_t at = below(text.size() + 1);
    switch (below(8)) {
      case 0: text.resize(at); break;
      case 1: text.erase(at, 1 + below(3)); break;
      case 2: text.replace(at, 1, 1, static_cast<char>(random_())); break;
      case 3: text.insert(at, text.substr(below(text.size() + 1), below(12))); break;
      default: text.replace(at, below(2), pieces[below(pieces.size())]);
    }
  }

  const unsigned long seed_ = variable("COPOOL_SEED", 1);
  std::mt19937_64 random_{seed_};
  sqlite3* db_ = nullptr;
};

TEST_F(ParserFuzz, TimesAgreeWithSqlite) {
  const Compiled epoch = compile("SELECT unixepoch(?)");
  fuzz({"2026-01-31", "2024-02-29 23:59", "1969-12-31T09:05:00.123456789Z",
        "9999-12-31 00:00:00 -03:30", "0001-12-31 20:29:08-03:30:52 BC", "1769850300.5"},
       {"0", "1", "2", "3", "5", "9", "-", "+", ":", ".", " ", "T", "Z", "99999999999"},
       [&](std::string_view text) {
         const auto time = parse_time(text);
         if (!time) return false;
         const std::chrono::year_month_day date(floor<std::chrono::days>(time->seconds));
         if (date.year() < std::chrono::year(1) || date.year() > std::chrono::year(9999))
           return true;
         EXPECT_TRUE(parse_time(format_time(*time)) == time);

         sqlite3_bind_text(epoch.get(), 1, text.data(), static_cast<int>(text.size()),
                           SQLITE_STATIC);
         sqlite3_step(epoch.get());
         // SQLite rounds to milliseconds, and does not know PostgreSQL's forms.
         if (sqlite3_column_type(epoch.get(), 0) != SQLITE_NULL &&
             time->fraction < std::chrono::milliseconds(999)) {
           EXPECT_EQ(sqlite3_column_int64(epoch.get(), 0),
                     time->seconds.time_since_epoch().count());
         }
         sqlite3_reset(epoch.get());
         return true;
       });
}

TEST_F(ParserFuzz, ArraysSurviveBeingWrittenAgain) {
  using Kind = ArrayElement::Kind;
  fuzz({"{}", "{1,NULL,3}", R"({"a,b","\"\\","NULL",""})", R"({{1,"}"},{NULL,4}})", "[0:1]={7,8}"},
       {"{", "}", ",", "\"", "\\", "NULL", "x", "[", "]", "=", "{{{{{{"},
       [](std::string_view text) {
         std::string any = "{";
         append_element(any, text);
         EXPECT_TRUE(parse_array(any + '}') ==
                     (std::vector<ArrayElement>{{Kind::Value, std::string(text)}}));

         const auto elements = parse_array(text);
         if (!elements) return false;
         std::string again;
         for (const ArrayElement& element : *elements) {
           if (!again.empty()) again += ',';
           if (element.kind == Kind::Value) {
             append_element(again, element.text);
           } else {
             again += element.kind == Kind::Null ? "NULL" : element.text;
           }
         }
         EXPECT_TRUE(parse_array('{' + again + '}') == elements);
         return true;
       });
}

const Texts sql_pieces{"'",  "\"",  "`",   "[",  "]", "(", ")",  "--", "\n",
                       "/*", "*/",  ":",   "::", "?", "$", "$1", ":a", " IN ",
                       "E'", "$q$", "\\'", ",",  " ", "@", "1"};

TEST_F(ParserFuzz, SqlitePlaceholdersAreThoseThatSqliteFinds) {
  fuzz({"SELECT ?, ?3, 1 IN (?), :a, @b, $c::d(e), :a",
        "SELECT '?'':a' AS \"?\", 1 AS [:b], $1 -- ?",
        "SELECT 2 NOT IN /* :x */ ( :a ), x'3F', 1 AS `$1`, 1 AS a$1"},
       sql_pieces, [&](std::string_view sql) {
         const std::vector<Placeholder> found = find_placeholders(sql);
         const Compiled compiled = compile(sql);
         if (!compiled) return false;
         int highest = 0;
         std::set<int> used;
         for (const Placeholder& placeholder : found) {
           const std::string text(placeholder.text);
           const int index = text == "?" ? highest + 1
                             : text[0] == '?'
                                 ? std::stoi(text.substr(1))
                                 : sqlite3_bind_parameter_index(compiled.get(), text.c_str());
           EXPECT_GT(index, 0) << text;
           used.insert(index);
           highest = std::max(highest, index);
         }
         EXPECT_EQ(highest, sqlite3_bind_parameter_count(compiled.get()));
         for (int index = 1; index <= std::min(highest, 50); ++index) {
           EXPECT_TRUE(used.contains(index) || !sqlite3_bind_parameter_name(compiled.get(), index));
         }
         return true;
       });
}

TEST_F(ParserFuzz, RewritingForPostgresKeepsStringsAndLeavesNoName) {
  const auto quoted_parts = [](std::string_view sql, bool escapes) {
    Texts tokens = split_tokens(sql, escapes);
    std::erase_if(tokens, [](std::string_view token) {
      return token.find_first_of("'\"") == std::string_view::npos && !token.starts_with("$q$");
    });
    return tokens;
  };
  std::array named{Param(true), Param(Param::Type::List)};
  named[0].name = "a";
  named[1].name = "ids";
  for (Param& param : named) param.from_field = true;
  const std::array positional{Param(Param::Type::List), Param(true)};

  bool escapes = false;
  fuzz({"SELECT :a::int, b[1:n], ':a' WHERE x NOT IN (:ids) -- :c",
        R"(SELECT E'\':a', $q$ :b $q$, ":c" /* /* */ :d */ WHERE x IN(:ids)LIMIT:a)",
        "SELECT '$1 IN ($1)' WHERE x IN ($1) AND y = $2"},
       sql_pieces, [&](std::string_view sql) {
         escapes = !escapes;
         const bool by_name = has_named_placeholders(sql, escapes);
         try {
           const std::string text =
               rewrite_placeholders(sql, by_name ? named : positional, escapes).text;
           EXPECT_EQ(quoted_parts(text, escapes), quoted_parts(sql, escapes));
           const Texts tokens = split_tokens(text, escapes);
           for (std::size_t i = 1; by_name && i + 1 < tokens.size(); ++i) {
             EXPECT_FALSE(tokens[i - 1] == "(" && tokens[i] == ":" && tokens[i + 1] == "ids" &&
                          tokens[i + 1].data() == tokens[i].data() + 1);
           }
           return true;
         } catch (const SqlError&) {
           return false;
         }
       });
}

}  // namespace
}  // namespace copool::detail

// The lending library that docs/tutorial.md builds. It works in a temporary folder.

#include <copool/copool.hpp>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/experimental/awaitable_operators.hpp>
#include <boost/asio/io_context.hpp>
#include <cstdlib>
#include <iostream>

namespace asio = boost::asio;
namespace fs = std::filesystem;
using namespace std::chrono_literals;
using copool::Connection;
using copool::DbError;
using copool::DbPool;
using copool::Result;

/// The value of a result. An error ends the program.
template <class T>
T must(Result<T> result) {
  if (!result) throw std::runtime_error(result.error().message());
  if constexpr (!std::is_void_v<T>) return std::move(*result);
}

void check(bool holds, const std::string& claim) {
  if (!holds) throw std::runtime_error("it is not true that " + claim);
  std::cout << "ok: " << claim << '\n';
}

copool::DbPoolOptions library_options() {
  copool::DbPoolOptions options;
  options.strict = true;
  options.migrations = {
      {1, "books", R"(CREATE TABLE books(id INTEGER PRIMARY KEY,
                                         title TEXT NOT NULL UNIQUE,
                                         year INTEGER,
                                         copies INTEGER NOT NULL DEFAULT 1))"},
      {2, "loans", "CREATE TABLE loans(book INTEGER NOT NULL REFERENCES books, member TEXT)"},
  };
  return options;
}

asio::awaitable<void> add_books(DbPool pool) {
  const std::string title = "Middlemarch";
  const Result<std::int64_t> id = co_await pool.try_write([&](Connection& db) {
    db.execute("INSERT INTO books(title, copies) VALUES ($1, $2)", "Beowulf", 3);
    return db.query_one<std::int64_t>("INSERT INTO books(title, year) VALUES ($1, $2) RETURNING id",
                                      title, 1871);
  });
  check(must(id) == 2, "two books are on disk");
}

struct Book {
  std::int64_t id;
  std::string title;
  std::optional<int> year;
};

asio::awaitable<void> list_books(DbPool pool) {
  const std::vector<Book> books = must(co_await pool.try_read(
      copool::query_all<Book>("SELECT id, title, year FROM books ORDER BY title")));
  for (const Book& book : books) std::cout << book.id << ' ' << book.title << '\n';
  check(books.size() == 2 && !books[0].year && books[1].year == 1871, "one book has no year");
}

asio::awaitable<void> add_a_duplicate(DbPool pool) {
  const Result<void> added = co_await pool.try_write([](Connection& db) {
    db.execute("INSERT INTO books(title) VALUES ($1)", "Emma");
    db.execute("INSERT INTO books(title) VALUES ($1)", "Beowulf");  // throws copool::SqlError
  });
  check(!added && added.error().kind() == DbError::Sql, "the write failed");
  check(added.error().cause() == DbError::Cause::Unique, "the title was taken");

  const std::optional<int> emma = must(co_await pool.try_read(
      copool::query_optional<int>("SELECT id FROM books WHERE title = $1", "Emma")));
  check(!emma, "the first insert was undone too");
}

asio::awaitable<Result<void>> lend(DbPool pool, std::int64_t book, std::string member) {
  co_return co_await pool.try_write([&](Connection& db) -> Result<void> {
    const int copies = db.query_one<int>("SELECT copies FROM books WHERE id = $1", book);
    const int lent = db.query_one<int>("SELECT count(*) FROM loans WHERE book = $1", book);
    if (lent >= copies) return std::unexpected(DbError(DbError::Other, "every copy is out"));
    db.execute("INSERT INTO loans VALUES ($1, $2)", book, member);
    return {};
  });
}

asio::awaitable<void> count_for_ever(DbPool pool) {
  const auto endless = copool::query_one<std::int64_t>(
      "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n");
  const Result<std::int64_t> last = co_await pool.try_read(endless, {.timeout = 50ms});
  check(!last && last.error().kind() == DbError::Timeout, "the endless query was stopped");
}

asio::awaitable<void> race_for_one_copy(DbPool pool) {
  using namespace asio::experimental::awaitable_operators;
  const auto both = co_await (lend(pool, 2, "Ada") && lend(pool, 2, "Grace"));
  const auto& [ada, grace] = both;
  check(ada.has_value() != grace.has_value(), "only one of them got the book");
}

asio::awaitable<void> undo_a_mistake(DbPool pool, fs::path folder) {
  copool::SnapshotStore snapshots(pool, folder / "snapshots");
  must(co_await snapshots.open());
  const copool::SnapshotInfo before = must(co_await snapshots.create("before the stock-take"));

  must(co_await pool.try_write(
      [](Connection& db) { db.execute_script("DELETE FROM loans; DELETE FROM books"); }));

  must(co_await snapshots.restore(before.id));
  const std::int64_t books =
      must(co_await pool.try_read(copool::query_one<std::int64_t>("SELECT count(*) FROM books")));
  check(books == 2, "the books are back");
}

asio::awaitable<void> run(DbPool pool, fs::path folder) {
  must(co_await pool.open(folder / "library.db"));
  co_await add_books(pool);
  co_await list_books(pool);
  co_await add_a_duplicate(pool);
  co_await count_for_ever(pool);
  co_await race_for_one_copy(pool);
  co_await undo_a_mistake(pool, folder);
  must(co_await pool.close());
}

int main() {
  std::string folder = fs::temp_directory_path() / "library-XXXXXX";
  if (::mkdtemp(folder.data()) == nullptr) return EXIT_FAILURE;
  int status = EXIT_SUCCESS;
  try {
    asio::io_context io;
    const DbPool pool(io.get_executor(), library_options());
    asio::co_spawn(io, run(pool, folder), [](const std::exception_ptr& thrown) {
      if (thrown) std::rethrow_exception(thrown);
    });
    io.run();
  } catch (const std::exception& failure) {
    std::cerr << failure.what() << '\n';
    status = EXIT_FAILURE;
  }
  fs::remove_all(folder);
  return status;
}

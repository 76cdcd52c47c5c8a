// The code of the guides to queries and types, with checks of what it does.
#include "example.hpp"

#include <span>

using copool::Connection;
using copool::Result;

enum class Plan : std::uint8_t { Free, Paid };

struct Account {
  std::int64_t id;
  std::string name;
  Plan plan;
  std::chrono::sys_seconds joined;
  std::optional<std::int64_t> team;
};

struct Team {
  std::int64_t id;
  std::string title;
};

enum class Role : std::uint8_t { Member, Admin };

template <>
struct copool::ValueTraits<::Role> {
  using Stored = std::string;
  static Stored to_sql(::Role role) { return role == ::Role::Admin ? "admin" : "member"; }
  static ::Role from_sql(const Stored& text) {
    if (text == "admin") return ::Role::Admin;
    if (text == "member") return ::Role::Member;
    throw std::invalid_argument("there is no such role");
  }
};

void write_accounts(Connection& db) {
  db.execute_script(R"(
    CREATE TABLE teams(id INTEGER PRIMARY KEY, title TEXT NOT NULL);
    CREATE TABLE accounts(id INTEGER PRIMARY KEY, name TEXT NOT NULL, plan INTEGER NOT NULL,
                          joined TEXT NOT NULL, team INTEGER REFERENCES teams))");

  const std::vector<Team> teams{{1, "Engines"}, {2, "Compilers"}};
  db.execute_many("INSERT INTO teams VALUES (:id, :title)", teams);

  const auto now = std::chrono::floor<std::chrono::seconds>(std::chrono::system_clock::now());
  const Account ada{1, "Ada", Plan::Paid, now, std::nullopt};
  db.execute("INSERT INTO accounts VALUES (:id, :name, :plan, :joined, :team)",
             copool::fields(ada));
}

std::vector<Team> teams_with(Connection& db, const std::vector<std::int64_t>& ids) {
  return db.query_all<Team>("SELECT id, title FROM teams WHERE id IN ($1)", copool::list(ids));
}

int count_accounts(Connection& db, std::optional<Plan> plan) {
  std::string sql = "SELECT count(*) FROM accounts WHERE true";
  copool::SqlArgs args;
  if (plan) {
    sql += " AND plan = :plan";
    args.add(copool::named("plan", *plan));
  }
  return db.query_one<int>(sql, args);
}

void read_accounts(Connection& db) {
  expect(teams_with(db, {2, 3}).size() == 1 && teams_with(db, {}).empty(), "a list finds its rows");
  expect(count_accounts(db, {}) == 1 && count_accounts(db, Plan::Free) == 0, "the filter applies");

  const Account ada = db.query_one<copool::ByName<Account>>("SELECT * FROM accounts");
  expect(ada.plan == Plan::Paid, "the account comes back");

  const auto members = db.query_all<std::tuple<Account, std::optional<Team>>>(
      "SELECT a.*, t.* FROM accounts a LEFT JOIN teams t ON t.id = a.team");
  expect(!std::get<1>(members.at(0)), "she has no team");

  const auto row = db.query_one<copool::SqlRow>("SELECT * FROM teams");
  for (std::size_t i = 0; i < row.size(); ++i) std::cout << row.name(i) << '\n';
  const auto title = row.get<std::string>("title");
  expect(title == "Engines", "a column is found by its name");

  expect(db.query_one<std::string>("SELECT $1", Role::Admin) == "admin", "a role is bound as text");
  expect(db.query_one<Role>("SELECT 'member'") == Role::Member, "a role is read from text");
}

asio::awaitable<Result<void>> import_teams(copool::DbPool pool, std::span<const Team> teams) {
  while (!teams.empty()) {
    const std::span<const Team> batch = teams.first(std::min<std::size_t>(teams.size(), 1000));
    const Result<void> stored = co_await pool.try_write([&](Connection& db) {
      db.execute_many("INSERT INTO teams VALUES (:id, :title) ON CONFLICT DO NOTHING", batch);
    });
    if (!stored) co_return stored;
    teams = teams.subspan(batch.size());
  }
  co_return Result<void>();
}

struct Page {
  std::vector<Team> teams;
  std::optional<std::int64_t> next;  // the `after` of the next page, if there is one
};

asio::awaitable<Result<Page>> page_of_teams(copool::DbPool pool, std::int64_t after) {
  constexpr std::size_t page_size = 50;
  Result<std::vector<Team>> rows = co_await pool.try_read(copool::query_all<Team>(
      "SELECT id, title FROM teams WHERE id > $1 ORDER BY id LIMIT $2", after, page_size + 1));
  if (!rows) co_return std::unexpected(rows.error());

  Page page{std::move(*rows), std::nullopt};
  if (page.teams.size() > page_size) {
    page.teams.pop_back();
    page.next = page.teams.back().id;
  }
  co_return page;
}

asio::awaitable<void> import_and_page(copool::DbPool pool) {
  std::vector<Team> teams;
  teams.reserve(2500);
  for (int id = 1; id <= 2500; ++id) teams.emplace_back(id, "imported");
  must(co_await import_teams(pool, teams));

  std::size_t pages = 0;
  std::size_t seen = 0;
  for (std::optional<std::int64_t> after = 0; after; ++pages) {
    const Page page = must(co_await page_of_teams(pool, *after));
    seen += page.teams.size();
    after = page.next;
  }
  expect(pages == 50 && seen == 2500, "each imported team is on one page, and no page is empty");
}

asio::awaitable<void> example(fs::path folder) {
  const auto executor = co_await asio::this_coro::executor;
  const copool::DbPool pool(executor, {.strict = true});
  must(co_await pool.open(folder / "app.db"));
  must(co_await pool.try_write(write_accounts));
  must(co_await pool.try_read(read_accounts));
  co_await import_and_page(pool);
  must(co_await pool.close());
}

int main() { return run_in_temp_folder(example); }

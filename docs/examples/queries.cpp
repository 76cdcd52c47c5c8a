// The snippets of queries.md about lists, times, names and bulk writes, with checks of what they
// do.
#include "example.hpp"

using copool::Connection;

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
}

asio::awaitable<void> example(fs::path folder) {
  const auto executor = co_await asio::this_coro::executor;
  const copool::DbPool pool(executor, {.strict = true});
  must(co_await pool.open(folder / "app.db"));
  must(co_await pool.try_write(write_accounts));
  must(co_await pool.try_read(read_accounts));
  must(co_await pool.close());
}

int main() { return run_in_temp_folder(example); }

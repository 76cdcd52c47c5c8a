#include "app.hpp"

#include <spdlog/spdlog.h>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/detached.hpp>
#include <boost/json.hpp>
#include <charconv>
#include <random>
#include <sstream>

namespace notes {
namespace {

namespace json = boost::json;
using copool::Connection;
using copool::DbError;
using copool::Result;

copool::DbPoolOptions pool_options(const DatabaseSettings& settings) {
  return {.max_waiters = settings.max_waiters,
          .read_gate = copool::ReadGate::Wait,
          .migrations = copool::embedded_migrations(),  // the files in schema/
          .name = "notes",
          .strict = true,  // a likely mistake fails its call, instead of only being logged
          .full_scan_limit = settings.full_scan_limit,
          .checkpoints = settings.checkpoints};
}

struct Note {
  std::int64_t id;
  std::string text;
};

struct NewNote {
  std::int64_t user;
  std::string text;
};

json::object to_json(const Note& note) { return {{"id", note.id}, {"text", note.text}}; }

json::object to_json(const copool::SnapshotInfo& snapshot) {
  return {{"id", snapshot.id},
          {"label", snapshot.label},
          {"created_at", std::chrono::system_clock::to_time_t(snapshot.created_at)},
          {"size_bytes", snapshot.size_bytes}};
}

json::object to_json(const copool::StatementStats& statement) {
  using Milliseconds = std::chrono::duration<double, std::milli>;
  const std::source_location& where = statement.first_seen_at;
  return {{"sql", statement.sql},
          {"calls", statement.calls},
          {"errors", statement.errors},
          {"rows", statement.rows},
          {"total_ms", Milliseconds(statement.total_time).count()},
          {"max_ms", Milliseconds(statement.max_time).count()},
          {"full_scan_steps", statement.full_scan_steps},
          {"first_seen_at", fmt::format("{}:{}", where.file_name(), where.line())}};
}

template <class T>
json::array to_json(const std::vector<T>& items) {
  json::array array;
  for (const T& item : items) array.push_back(to_json(item));
  return array;
}

Response reply(unsigned status, const json::value& body) {
  return {status, json::serialize(body) + '\n'};
}

Response refuse(unsigned status, std::string_view why) {
  return reply(status, json::object{{"error", why}});
}

/// "The pool could not answer" gets a status of its own, and never looks like "no rows".
Response failure(const DbError& error) {
  if (error.outcome_unknown()) return refuse(500, "the change may or may not have been stored");
  switch (error.kind()) {
    case DbError::Overloaded:
    case DbError::Timeout:
    case DbError::Busy:
    case DbError::Closed:
    case DbError::Draining:
    case DbError::Acquire:
    case DbError::Corrupt: return refuse(503, to_string(error.kind()));
    default: break;
  }
  if (error.cause() == DbError::Cause::Unique) return refuse(409, "it exists already");
  spdlog::error("{}", error);  // it may name files and statements, so the client is not told
  return refuse(500, "internal error");
}

template <class T>
Response reply(unsigned status, const Result<T>& result) {
  return result ? reply(status, to_json(*result)) : failure(result.error());
}

/// A string member of the request's JSON object.
std::optional<std::string> field(const Request& request, std::string_view name) {
  boost::system::error_code error;
  const json::value body = json::parse(request.body, error);
  const json::value* const member =
      body.is_object() ? body.get_object().if_contains(name) : nullptr;
  if (member == nullptr || !member->is_string()) return std::nullopt;
  return std::string(member->get_string());
}

Response needs(std::string_view name) {
  return refuse(400, fmt::format("the body must be a JSON object with the string \"{}\"", name));
}

/// 0, which no row has, if the text is not a number.
std::int64_t to_id(const std::string& text) {
  std::int64_t id = 0;
  const char* const end = text.data() + text.size();
  return std::from_chars(text.data(), end, id).ptr == end ? id : 0;
}

/// The numbers in a text such as "1,2,3".
std::vector<std::int64_t> to_ids(const std::string& text) {
  std::vector<std::int64_t> ids;
  std::istringstream parts(text);
  for (std::string part; std::getline(parts, part, ',');) ids.push_back(to_id(part));
  return ids;
}

/// What `path` has in place of the pattern's "{id}", if it matches.
std::optional<std::string> match(std::string_view pattern, std::string_view path) {
  const std::size_t hole = pattern.find("{id}");
  if (hole == std::string_view::npos) return pattern == path ? std::optional("") : std::nullopt;
  const std::string_view tail = pattern.substr(hole + 4);
  if (path.size() <= hole + tail.size() || !path.starts_with(pattern.substr(0, hole)) ||
      !path.ends_with(tail)) {
    return std::nullopt;
  }
  return std::string(path.substr(hole, path.size() - hole - tail.size()));
}

/// Takes as long wherever the two differ, so that timing does not give a secret away.
bool same_secret(std::string_view a, std::string_view b) {
  int difference = a.size() == b.size() ? 0 : 1;
  for (std::size_t i = 0; i < std::min(a.size(), b.size()); ++i) difference |= a[i] ^ b[i];
  return difference == 0;
}

/// A download of notes as one JSON array, of which only a chunk is in memory at a time.
class Export {
 public:
  explicit Export(const copool::RowStream<Note>& rows) : rows_(rows) {}
  bool ended() const { return ended_; }

  asio::awaitable<Result<std::string>> next_piece() {
    const Result<std::vector<Note>> chunk = co_await rows_.next();
    if (!chunk) co_return std::unexpected(chunk.error());
    ended_ = chunk->empty();
    std::string piece = ended_ ? "]\n" : "";
    for (const Note& note : *chunk) {
      piece += std::exchange(separator_, ",") + json::serialize(to_json(note));
    }
    co_return piece;
  }

 private:
  copool::RowStream<Note> rows_;
  const char* separator_ = "";
  bool ended_ = false;
};

asio::awaitable<std::optional<std::string>> rest_of(std::shared_ptr<Export> download) {
  if (download->ended()) co_return std::nullopt;
  Result<std::string> piece = co_await download->next_piece();
  if (piece) co_return std::move(*piece);
  // The array is left open, so the client cannot take a part of it for the whole.
  spdlog::warn("an export ended early: {}", piece.error());
  co_return std::nullopt;
}

enum class Access : std::uint8_t { Anyone, User, Admin };

}  // namespace

std::string new_token() {
  std::random_device random("/dev/urandom");
  return fmt::format("{:08x}{:08x}{:08x}{:08x}", random(), random(), random(), random());
}

struct App::Route {
  std::string_view name;
  Access access;
  asio::awaitable<Response> (App::*handler)(const Context&);
};

App::App(const asio::any_io_executor& executor, std::filesystem::path folder,
         std::string admin_token, const DatabaseSettings& database)
    : folder_(std::move(folder)),
      admin_token_(std::move(admin_token)),
      pool_(executor, pool_options(database)),
      snapshots_(pool_, folder_ / "snapshots"),
      user_by_token_(pool_,
                     [](Connection& db, const std::string& token) {
                       return db.query_optional<std::int64_t>(
                           "SELECT user FROM tokens WHERE token = ?", token);
                     }),
      events_(executor) {
  pool_.set_corruption_callback([this](bool corrupt) {
    events_.send("corruption", json::serialize(json::object{{"corrupt", corrupt}}));
  });
}

asio::awaitable<Result<void>> App::open() {
  Result<void> opened = co_await snapshots_.open();  // this also makes the folder
  if (opened) opened = co_await pool_.open(folder_ / "notes.db");
  if (!opened && !pool_.is_corrupt()) co_return opened;
  asio::co_spawn(pool_.get_executor(), relay_changes(pool_.subscribe({"notes"})), asio::detached);
  co_return Result<void>();
}

asio::awaitable<void> App::relay_changes(copool::Subscription changes) {
  while (true) {
    // Named, since GCC 12 can miscompile a co_await in a condition.
    const auto change = co_await changes.next();
    if (!change) co_return;
    events_.send("change", R"({"table":"notes"})");
  }
}

asio::awaitable<Response> App::handle(const Request& request) {
  static constexpr std::array<Route, 15> routes{{
      {"POST /users", Access::Admin, &App::add_user},
      {"DELETE /token", Access::User, &App::revoke_token},
      {"POST /notes", Access::User, &App::add_note},
      {"POST /notes/import", Access::User, &App::import_notes},
      {"GET /notes", Access::User, &App::search_notes},
      {"GET /notes/export", Access::User, &App::export_notes},
      {"GET /notes/{id}", Access::User, &App::get_note},
      {"DELETE /notes/{id}", Access::User, &App::delete_note},
      {"GET /snapshots", Access::Admin, &App::list_snapshots},
      {"POST /snapshots", Access::Admin, &App::take_snapshot},
      {"POST /snapshots/{id}/restore", Access::Admin, &App::restore_snapshot},
      {"GET /events", Access::Admin, &App::stream_events},
      {"GET /pools", Access::Admin, &App::show_pools},
      {"GET /statements", Access::Admin, &App::show_statements},
      {"GET /metrics", Access::Anyone, &App::show_metrics},
  }};
  const std::string asked = request.method + ' ' + request.path;
  for (const Route& route : routes) {
    if (auto id = match(route.name, asked)) co_return co_await dispatch(route, request, *id);
  }
  co_return refuse(404, "there is no such route");
}

asio::awaitable<Response> App::dispatch(const Route& route, const Request& request,
                                        std::string id) {
  copool::RequestScope scope(route.name);
  Context context{request, std::move(id), 0, {.scope = &scope}};
  if (route.access == Access::Admin && !same_secret(request.token, admin_token_)) {
    co_return refuse(401, "this needs the admin token");
  }
  if (route.access == Access::User) {
    const auto user = co_await user_by_token_.get(request.token, context.call);
    if (!user) co_return failure(user.error());
    if (!*user) co_return refuse(401, "this needs a valid token");
    context.user = **user;
  }
  co_return co_await (this->*route.handler)(context);
}

asio::awaitable<Response> App::add_user(const Context& context) {
  const std::optional<std::string> name = field(context.request, "name");
  if (!name) co_return needs("name");
  const Result<std::string> token = co_await pool_.try_write(
      [&](Connection& db) {
        db.execute("INSERT INTO users(name) VALUES (?)", *name);
        return db.query_one<std::string>("INSERT INTO tokens VALUES (?, ?) RETURNING token",
                                         new_token(), db.last_insert_rowid());
      },
      context.call);
  co_return token ? reply(201, json::object{{"token", *token}}) : failure(token.error());
}

asio::awaitable<Response> App::revoke_token(const Context& context) {
  // The cache needs no word of this: it knows that its entries read this table.
  const auto revoked = co_await pool_.try_write(
      copool::execute("DELETE FROM tokens WHERE token = ?", context.request.token), context.call);
  co_return revoked ? Response{204} : failure(revoked.error());
}

asio::awaitable<Response> App::add_note(const Context& context) {
  const std::optional<std::string> text = field(context.request, "text");
  if (!text) co_return needs("text");
  // A quick statement shares its transaction with those that are queued beside it.
  const Result<Note> note = co_await pool_.try_write(
      copool::query_one<Note>("INSERT INTO notes(user, text) VALUES (?, ?) RETURNING id, text",
                              context.user, *text),
      context.call);
  co_return reply(201, note);
}

asio::awaitable<Response> App::import_notes(const Context& context) {
  boost::system::error_code error;
  const json::value body = json::parse(context.request.body, error);
  if (!body.is_array() || !std::ranges::all_of(body.get_array(), &json::value::is_string)) {
    co_return refuse(400, "the body must be a JSON array of strings");
  }
  std::vector<NewNote> notes;
  for (const json::value& text : body.get_array()) {
    notes.push_back({context.user, std::string(text.get_string())});
  }
  const Result<std::int64_t> added = co_await pool_.try_write(
      [&](Connection& db) {
        return db.execute_many("INSERT INTO notes(user, text) VALUES (:user, :text)", notes);
      },
      context.call);
  co_return added ? reply(201, json::object{{"added", *added}}) : failure(added.error());
}

asio::awaitable<Response> App::search_notes(const Context& context) {
  // Only fixed text is added to the SQL. What the client sent goes into the arguments.
  const auto& query = context.request.query;
  std::string sql = "SELECT id, text FROM notes WHERE user = ?";
  copool::SqlArgs args;
  args.add(context.user);
  if (query.contains("q")) {
    sql += " AND instr(lower(text), lower(?))";
    args.add(query.at("q"));
  }
  if (query.contains("ids")) {
    sql += " AND id IN (?)";
    args.add(copool::list(to_ids(query.at("ids"))));
  }
  sql += " ORDER BY id DESC LIMIT 20";
  const Result<std::vector<Note>> found =
      co_await pool_.try_read(copool::query_all<Note>(sql, args), context.call);
  co_return reply(200, found);
}

asio::awaitable<Response> App::export_notes(const Context& context) {
  const auto state = std::make_shared<Export>(
      pool_.stream<Note>("SELECT id, text FROM notes WHERE user = ? ORDER BY id", context.user));
  // The first rows are read before the status is sent, so that most errors can still set it.
  const Result<std::string> first = co_await state->next_piece();
  if (!first) co_return failure(first.error());
  Response response{200, '[' + *first};
  response.stream = [state] { return rest_of(state); };
  co_return response;
}

asio::awaitable<Response> App::get_note(const Context& context) {
  const Result<std::optional<Note>> note = co_await pool_.try_read(
      copool::query_optional<copool::ByName<Note>>("SELECT * FROM notes WHERE id = ? AND user = ?",
                                                   to_id(context.id), context.user),
      context.call);
  if (!note) co_return failure(note.error());
  co_return *note ? reply(200, to_json(**note)) : refuse(404, "there is no such note");
}

asio::awaitable<Response> App::delete_note(const Context& context) {
  const Result<std::int64_t> deleted =
      co_await pool_.try_write(copool::execute("DELETE FROM notes WHERE id = ? AND user = ?",
                                               to_id(context.id), context.user),
                               context.call);
  if (!deleted) co_return failure(deleted.error());
  co_return *deleted > 0 ? Response{204} : refuse(404, "there is no such note");
}

asio::awaitable<Response> App::list_snapshots(const Context&) {
  const auto listed = co_await snapshots_.list();
  co_return reply(200, listed);
}

asio::awaitable<Response> App::take_snapshot(const Context& context) {
  const std::optional<std::string> label = field(context.request, "label");
  if (!label) co_return needs("label");
  const auto taken = co_await snapshots_.create(*label);
  co_return reply(201, taken);
}

asio::awaitable<Response> App::restore_snapshot(const Context& context) {
  const auto listed = co_await snapshots_.list();
  if (!listed) co_return failure(listed.error());
  if (std::ranges::find(*listed, context.id, &copool::SnapshotInfo::id) == listed->end()) {
    co_return refuse(404, "there is no such snapshot");
  }
  const Result<void> restored = co_await snapshots_.restore(context.id);
  co_return restored ? Response{204} : failure(restored.error());
}

asio::awaitable<Response> App::stream_events(const Context&) { co_return events_.listen(); }

asio::awaitable<Response> App::show_metrics(const Context&) {
  const std::string own = fmt::format(
      "# HELP notes_auth_queries_total Token lookups that reached the database.\n"
      "# TYPE notes_auth_queries_total counter\nnotes_auth_queries_total {}\n",
      user_by_token_.metrics().queries);
  co_return Response{200, copool::Registry::prometheus() + own, "text/plain; version=0.0.4"};
}

asio::awaitable<Response> App::show_pools(const Context&) {
  co_return Response{200, copool::Registry::table(), "text/plain; charset=utf-8"};
}

asio::awaitable<Response> App::show_statements(const Context&) {
  std::vector<copool::StatementStats> slowest = pool_.statements();  // from the most total time
  if (slowest.size() > 20) slowest.resize(20);
  co_return reply(200, to_json(slowest));
}

}  // namespace notes

// A notes service on Boost.Beast and copool, to copy as the start of your own.

#include "app.hpp"

#include <spdlog/fmt/fmt.h>

#include <sys/resource.h>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/signal_set.hpp>
#include <boost/json/src.hpp>
#include <charconv>
#include <cstdio>
#include <cstdlib>
#include <span>

namespace notes {
namespace {

constexpr std::string_view usage = R"(Usage: ./dev serve [OPTIONS]

  --data FOLDER        for the database and its snapshots (notes-data; ./dev puts it in build)
  --address IP         to listen on (127.0.0.1)
  --port N             0 for any that is free (8080)
  --idle-ms N          how long a client may take over a request (30000)
  --max-waiters N      calls that may wait for the database before others get 503 (10000)
  --full-scan-limit N  for tests: fails a statement that scans more rows without an index (none)
  --checkpoints WHO    automatic, or external to run beside Litestream (automatic)

The admin token is NOTES_ADMIN_TOKEN; without that, a new one is made and printed.
)";

struct Settings {
  std::filesystem::path data = "notes-data";
  asio::ip::tcp::endpoint address{asio::ip::address_v4::loopback(), 8080};
  Limits limits;
  DatabaseSettings database;
  std::string admin_token = new_token();
  bool show_token = true;
};

template <class T>
T number(const std::string& option, const std::string& text) {
  T value{};
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), value);
  if (error != std::errc() || end != text.data() + text.size()) {
    throw std::runtime_error(fmt::format("{} needs a number from 0 to {}, not \"{}\"", option,
                                         std::numeric_limits<T>::max(), text));
  }
  return value;
}

copool::Checkpoints checkpoints_by(const std::string& who) {
  if (who == "automatic") return copool::Checkpoints::Automatic;
  if (who == "external") return copool::Checkpoints::External;
  throw std::runtime_error("--checkpoints needs automatic or external, not " + who);
}

Settings parse(std::span<char*> arguments) {
  Settings settings;
  for (std::size_t i = 0; i < arguments.size(); i += 2) {
    const std::string option = arguments[i];
    if (i + 1 == arguments.size()) throw std::runtime_error(option + " needs a value; see --help");
    const std::string value = arguments[i + 1];
    if (option == "--data") {
      settings.data = value;
    } else if (option == "--address") {
      boost::system::error_code error;
      settings.address.address(asio::ip::make_address(value, error));
      if (error) throw std::runtime_error("--address needs an IP address, not " + value);
    } else if (option == "--port") {
      settings.address.port(number<std::uint16_t>(option, value));
    } else if (option == "--idle-ms") {
      settings.limits.idle = std::chrono::milliseconds(number<std::uint32_t>(option, value));
    } else if (option == "--max-waiters") {
      settings.database.max_waiters = number<std::size_t>(option, value);
    } else if (option == "--full-scan-limit") {
      settings.database.full_scan_limit = number<std::uint64_t>(option, value);
    } else if (option == "--checkpoints") {
      settings.database.checkpoints = checkpoints_by(value);
    } else {
      throw std::runtime_error("there is no option " + option + "; see --help");
    }
  }
  if (const char* token = ::secure_getenv("NOTES_ADMIN_TOKEN"); token != nullptr && *token != 0) {
    settings.admin_token = token;
    settings.show_token = false;
  }
  return settings;
}

void greet(const Settings& settings, const asio::ip::tcp::endpoint& address) {
  const std::string host = address.address().to_string();
  fmt::print(R"text(Listening on http://{0}:{1}
The data is in {2}. Try:

  URL=http://{0}:{1} ADMIN="Authorization: Bearer {3}"
  TOKEN=$(curl -fsS -H "$ADMIN" -d '{{"name":"Ada '$(date +%s%N)'"}}' $URL/users | cut -d'"' -f4)
  ME="Authorization: Bearer $TOKEN"
  curl -H "$ME" -d '{{"text":"Buy milk"}}' $URL/notes
  curl -H "$ME" "$URL/notes?q=milk"
  curl -H "$ADMIN" -d '{{"label":"first"}}' $URL/snapshots
  curl -H "$ADMIN" $URL/pools
  curl -H "$ADMIN" $URL/statements
  curl $URL/metrics
  curl -H "$ADMIN" -N $URL/events

)text",
             address.address().is_v6() ? '[' + host + ']' : host, address.port(),
             settings.data.native(),
             settings.show_token ? settings.admin_token : "$NOTES_ADMIN_TOKEN");
  std::fflush(stdout);
}

void must(const copool::Result<void>& result) {
  if (!result) throw copool::SqlError(result.error());
}

asio::awaitable<void> serve(const Settings& settings, App& app) {
  const auto executor = co_await asio::this_coro::executor;
  HttpServer server(executor, settings.address, settings.limits,
                    [&](const Request& request) { return app.handle(request); });
  must(co_await app.open());

  asio::signal_set signals(executor, SIGINT, SIGTERM);
  signals.async_wait([&](boost::system::error_code cancelled, int) {
    if (cancelled) return;
    server.drain();
    app.end_streams();
  });
  greet(settings, server.address());
  co_await server.run();
  must(co_await app.close());
}

/// The usual soft limit, 1024, is too few for a server.
void allow_more_connections() {
  rlimit files{};
  if (::getrlimit(RLIMIT_NOFILE, &files) != 0) return;
  files.rlim_cur = files.rlim_max;
  ::setrlimit(RLIMIT_NOFILE, &files);
}

}  // namespace
}  // namespace notes

int main(int argc, char** argv) {
  using namespace notes;
  copool::tune_sqlite();
  const std::span arguments = std::span(argv, static_cast<std::size_t>(argc)).subspan(1);
  if (!arguments.empty() && arguments.back() == std::string_view("--help")) {
    fmt::print("{}", usage);
    return 0;
  }
  try {
    const Settings settings = parse(arguments);
    allow_more_connections();
    asio::io_context io(1);
    App app(io.get_executor(), settings.data, settings.admin_token, settings.database);
    asio::co_spawn(io, serve(settings, app), [](std::exception_ptr error) {
      if (error) std::rethrow_exception(error);
    });
    io.run();
  } catch (const std::exception& failure) {
    fmt::print(stderr, "{}\n", failure.what());
    return 1;
  }
}

// Each call must fail to compile with one error of its own.
#include <copool/core/queries.hpp>
#include <copool/sqlite/connection.hpp>

#include <boost/uuid/uuid.hpp>
#include <set>

struct Plain {
  int id;
};

void use(copool::Connection& db) {
  db.execute("", Plain{});
  db.execute("", std::set<int>{});
  db.query_one<std::string_view>("");
  db.query_one<boost::uuids::uuid>("");
  db.query_one<copool::ByName<std::tuple<int>>>("");
  db.execute("", copool::fields(1));
  db.execute("", copool::list("text"));
}

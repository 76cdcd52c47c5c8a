// fmt's core declares formatters that only the rest of fmt defines. An error must need none.

#include <copool/core/error.hpp>

#include <cstdlib>
#include <iterator>

int main() {
  const copool::DbError error(copool::DbError::Busy, "locked");
  std::string text;
  fmt::format_to(std::back_inserter(text), "{} / {:>6}", error, error.kind());
  return text == "Busy: locked /   Busy" ? EXIT_SUCCESS : EXIT_FAILURE;
}

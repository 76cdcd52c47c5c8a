#pragma once

#include <string>

namespace copool::test {

/// The statement between backticks in an error's advice that starts with `verb`.
inline std::string advised_sql(const std::string& message, const std::string& verb) {
  const std::string rest = message.substr(message.find('`' + verb)).substr(1);
  return rest.substr(0, rest.find('`'));
}

}  // namespace copool::test

// Prints the version and name of each embedded migration.

#include <copool/migrations/load.hpp>

#include <iostream>

int main() {
  for (const copool::Migration& step : copool::embedded_migrations()) {
    std::cout << step.version() << ' ' << step.name() << '\n';
  }
}

// What the examples of the manual share: a folder to work in, and a way to stop at an error.
#pragma once

#include <copool/copool.hpp>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/io_context.hpp>
#include <cstdlib>
#include <iostream>

namespace asio = boost::asio;
namespace fs = std::filesystem;

/// The value of a result. An error ends the example.
template <class T>
T must(copool::Result<T> result) {
  if (!result) throw copool::SqlError(result.error());
  if constexpr (!std::is_void_v<T>) return std::move(*result);
}

inline void expect(bool holds, const char* claim) {
  if (!holds) throw std::logic_error(std::string("it is not true that ") + claim);
  std::cout << claim << '\n';
}

/// Runs `example` in a new folder, which it then removes.
inline int run_in_temp_folder(asio::awaitable<void> (*example)(fs::path)) {
  std::string folder = fs::temp_directory_path() / "copool-example-XXXXXX";
  if (::mkdtemp(folder.data()) == nullptr) return EXIT_FAILURE;
  std::exception_ptr failure;
  asio::io_context io;
  asio::co_spawn(io, example(folder),
                 [&](std::exception_ptr thrown) { failure = std::move(thrown); });
  io.run();
  fs::remove_all(folder);
  if (failure) std::rethrow_exception(failure);
  return EXIT_SUCCESS;
}

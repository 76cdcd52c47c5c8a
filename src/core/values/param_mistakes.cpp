#include "core/values/param_mistakes.hpp"

#include "core/utf8.hpp"
#include "core/values/binding.hpp"

namespace copool::detail {
namespace {

/// What is likely wrong with a parameter or with one of its items. Null if nothing is.
const char* find_mistake(const Param& param) {
  if (param.from_character) return "is a char, which is bound as a number: pass a string or an int";
  return param.visit([]<class T>(T value) -> const char* {
    if constexpr (std::same_as<T, std::string_view>) {
      if (find_invalid_utf8(value) != std::string_view::npos) {
        return "is text that is not UTF-8: convert it, or pass it as a Blob";
      }
    } else if constexpr (std::same_as<T, Items>) {
      while (!value.empty()) {
        if (const char* const mistake = find_mistake(value.pop_front())) return mistake;
      }
    }
    return nullptr;
  });
}

}  // namespace

void check_params(const Strictness& strictness, Params params, std::span<const std::size_t> used,
                  std::string_view sql, const Caller& caller) {
  for (std::size_t n = 0; n < (used.empty() ? params.size() : used.size()); ++n) {
    const std::size_t i = used.empty() ? n : used[n];
    const Param& param = params[i];
    if (param.type() < Param::Type::Text && !param.from_character) continue;
    if (const char* const mistake = find_mistake(param)) {
      const bool has_items = param.is_list() || param.type() == Param::Type::Array;
      strictness.report(
          fmt::format("{}{} {}", has_items ? "an item of " : "", describe(param, i), mistake), sql,
          caller);
    }
  }
}

}  // namespace copool::detail

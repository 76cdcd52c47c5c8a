#include "core/conversion_site.hpp"

#include <utility>

namespace copool::detail {
namespace {

/// The last exception from a `from_sql` on this thread. Wrapping it would break a `catch` of its
/// own type, so what is known of it travels beside it.
struct ConversionFailure {
  std::exception_ptr exception;
  ConversionSite site;
};
thread_local ConversionFailure last_conversion_failure;

}  // namespace

void set_conversion_site(ConversionSite site) noexcept {
  last_conversion_failure = {std::current_exception(), std::move(site)};
}

std::optional<ConversionSite> take_conversion_site(const std::exception_ptr& exception) noexcept {
  ConversionFailure last = std::exchange(last_conversion_failure, {});
  return last.exception == exception ? std::optional(std::move(last.site)) : std::nullopt;
}

}  // namespace copool::detail

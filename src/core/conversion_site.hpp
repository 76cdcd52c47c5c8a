#pragma once

#include <exception>
#include <optional>
#include <string>

namespace copool::detail {

/// What a `ValueTraits::from_sql` was converting when it threw, as parts of a message.
struct ConversionSite {
  std::string column;
  std::string statement;
};

/// Keeps `site` for the exception that is being handled.
void set_conversion_site(ConversionSite site) noexcept;
/// The site of `exception`, if it is the last that a `from_sql` threw on this thread.
std::optional<ConversionSite> take_conversion_site(const std::exception_ptr& exception) noexcept;

}  // namespace copool::detail

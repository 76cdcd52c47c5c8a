#include <copool/core/detail/param.hpp>

#include <array>
#include <cstring>

namespace copool::detail {
namespace {

// A packed item is its type, two flags and eight bytes: its number, or the size of the text or
// bytes that follow.
constexpr std::size_t item_number_at = 3;
constexpr std::size_t item_header_size = item_number_at + 8;

bool has_chars(Param::Type type) noexcept { return type >= Param::Type::Text; }

}  // namespace

void Param::push_back(const Param& item) {
  if (type_ == Type::Unbindable) return;
  if (item.type_ == Type::Unbindable) {
    *this = Param(Type::Unbindable, "has an item that " + std::string(item.chars()));
  } else if (item.is_list() || (is_list() && item.type_ == Type::Array)) {
    *this = Param(Unbindable{"has an item that is itself a list or an array"});
  } else {
    const Number number =
        has_chars(item.type_) ? Number{.natural = item.chars().size()} : item.number_;
    std::array<char, item_header_size> header{static_cast<char>(item.type_),
                                              static_cast<char>(item.from_character),
                                              static_cast<char>(item.from_int)};
    std::memcpy(&header[item_number_at], &number, sizeof(number));
    owned_.append(header.data(), header.size()).append(item.chars());
  }
}

Param Items::pop_front() noexcept {
  Param item(static_cast<Param::Type>(packed_[0]));
  item.from_character = packed_[1] != 0;
  item.from_int = packed_[2] != 0;
  std::memcpy(&item.number_, &packed_[item_number_at], sizeof(item.number_));
  if (has_chars(item.type_)) item.viewed_ = packed_.substr(item_header_size, item.number_.natural);
  packed_.remove_prefix(item_header_size + item.viewed_.size());
  return item;
}

}  // namespace copool::detail

#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <string>
#include <string_view>

namespace copool::detail {

using Bytes = std::span<const std::byte>;

class Param;

/// The items of a list or an array, packed into one string.
class Items {
 public:
  explicit Items(std::string_view packed) noexcept : packed_(packed) {}

  bool empty() const noexcept { return packed_.empty(); }
  /// Removes the first item and returns it. It views the packed string.
  Param pop_front() noexcept;
  /// Holds the text of each item unchanged.
  std::string_view packed() const noexcept { return packed_; }

 private:
  std::string_view packed_;
};

/// Stands for a value that no database can take. The error is raised when it is bound, since only
/// then are the statement and the parameter known.
struct Unbindable {
  /// Follows "parameter 1".
  std::string_view problem;
};

/// One argument of a statement, with its type erased. A `std::variant` would cost every user's file
/// a good part of what copool adds to its compile time.
class Param {
 public:
  /// Those from `Text` on hold characters. `Time` and `Date` are in SQLite's format, in UTC.
  enum class Type : std::uint8_t {
    Null,
    Boolean,
    Integer,
    Natural,
    Real,
    Text,
    Time,
    Date,
    Binary,
    List,
    Array,
    Unbindable
  };

  explicit Param(std::nullptr_t) noexcept {}
  explicit Param(bool value) noexcept : type_(Type::Boolean), number_{.boolean = value} {}
  explicit Param(std::int64_t value) noexcept : type_(Type::Integer), number_{.integer = value} {}
  explicit Param(std::uint64_t value) noexcept : type_(Type::Natural), number_{.natural = value} {}
  explicit Param(double value) noexcept : type_(Type::Real), number_{.real = value} {}
  explicit Param(std::string_view value) noexcept : type_(Type::Text), viewed_(value) {}
  explicit Param(Bytes value) noexcept
      : type_(Type::Binary), viewed_(reinterpret_cast<const char*>(value.data()), value.size()) {}
  explicit Param(Unbindable value) noexcept : type_(Type::Unbindable), viewed_(value.problem) {}
  /// Owns `chars`. A `List` or an `Array` starts with none.
  explicit Param(Type type, std::string chars = {}) noexcept
      : type_(type), owned_(std::move(chars)) {}

  Type type() const noexcept { return type_; }
  bool is_list() const noexcept { return type_ == Type::List; }

  /// Copies the text or bytes that it views.
  void own() {
    if (owned_.empty()) owned_ = viewed_;
  }
  /// Adds a copy of `item` to a `List` or an `Array`.
  void push_back(const Param& item);

  /// Calls `f` with a `nullptr`, `bool`, `std::int64_t`, `std::uint64_t`, `double`,
  /// `std::string_view`, `Bytes`, `Items` or `Unbindable`.
  template <class F>
  auto visit(F&& f) const {
    switch (type_) {
      case Type::Boolean: return f(number_.boolean);
      case Type::Integer: return f(number_.integer);
      case Type::Natural: return f(number_.natural);
      case Type::Real: return f(number_.real);
      case Type::Text:
      case Type::Time:
      case Type::Date: return f(chars());
      case Type::Binary:
        return f(Bytes(reinterpret_cast<const std::byte*>(chars().data()), chars().size()));
      case Type::List:
      case Type::Array: return f(items());
      case Type::Unbindable: return f(Unbindable{chars()});
      case Type::Null: break;
    }
    return f(nullptr);
  }
  /// Of a `List` or an `Array`.
  Items items() const noexcept { return Items(chars()); }

  /// Empty for a positional parameter.
  std::string_view name;
  /// It is a field of a struct, so the statement need not use it.
  bool from_field = false;
  /// It was made from a character, such as 'A', and holds that character's code.
  bool from_character = false;
  /// It was made from an integer type whose every value fits 32 signed bits.
  bool from_int = false;

 private:
  friend Items;

  union Number {
    bool boolean;
    std::int64_t integer;
    std::uint64_t natural;
    double real;
  };

  std::string_view chars() const noexcept { return owned_.empty() ? viewed_ : owned_; }

  Type type_ = Type::Null;
  Number number_{};
  std::string_view viewed_;
  std::string owned_;
};

using Params = std::span<const Param>;

}  // namespace copool::detail

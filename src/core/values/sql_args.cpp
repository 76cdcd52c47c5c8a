#include <copool/core/sql_args.hpp>

namespace copool {

void SqlArgs::append(std::vector<detail::Param> params) {
  for (detail::Param& param : params) {
    param.own();
    // The name of a field is a constant.
    if (param.name.empty() || param.from_field) continue;
    param.name = *names_.emplace_back(std::make_shared<const std::string>(param.name));
  }
  if (params_.empty()) {
    params_ = std::move(params);
  } else {
    params_.insert(params_.end(), std::move_iterator(params.begin()),
                   std::move_iterator(params.end()));
  }
}

detail::Params detail::params_of(const SqlArgs& args) noexcept { return args.params_; }

void detail::name_as_fields(std::span<Param> params,
                            std::span<const FieldName> fields_of_row) noexcept {
  for (std::size_t i = 0; i < params.size(); ++i) {
    params[i].name = fields_of_row[i].name;
    params[i].from_field = true;
  }
}

}  // namespace copool

#include "sqlite/connection/execute_many.hpp"

#include "core/values/binding.hpp"
#include "sqlite/connection/placeholders.hpp"
#include "sqlite/connection/session.hpp"

#include <algorithm>

namespace copool::detail {

std::int64_t execute_for_each(Session& session, std::string_view sql, const RowSource& rows) {
  const bool by_name =
      binds_by_name(rows, std::ranges::any_of(find_placeholders(sql), &Placeholder::has_name), sql);
  std::optional<CursorHandle> cursor;
  Statement* statement = nullptr;
  // Whether the last row's arguments were plain values, whose matching holds for the next such row.
  bool reusable = false;
  std::int64_t count = 0;
  std::int64_t changed = 0;

  rows.for_each([&](std::span<Param> row) {
    ++count;
    const bool plain = !rows.fields().empty() && std::ranges::all_of(row, [](const Param& param) {
      return param.name.empty() && !param.is_list();
    });
    if (by_name) name_as_fields(row, rows.fields());
    try {
      if (reusable && plain && session.can_repeat(statement->usage())) {
        session.check_may_run();
        changed += statement->repeat(row);
        return;
      }
      cursor.reset();
      statement =
          &static_cast<Statement&>(*cursor.emplace(session.start(sql, row, /*lazy=*/false)));
      reusable = plain;
      while (statement->next()) {
      }
      changed += statement->changes();
    } catch (const SqlError& failure) {
      throw SqlError(in_row(failure.error(), count));
    }
  });
  return changed;
}

}  // namespace copool::detail

#include "postgres/connection/batch.hpp"

#include "core/values/binding.hpp"
#include "postgres/connection/cursor.hpp"

namespace copool::detail {
namespace {

constexpr std::size_t most_pending_rows = 4096;
constexpr std::size_t most_pending_bytes = std::size_t{4} << 20;

}  // namespace

bool PgBatch::needs_preparing(const PgArguments& arguments) {
  const std::string& text = arguments.rewritten.text.empty() ? sql_ : arguments.rewritten.text;
  bool differs = text != text_ || types_.size() != arguments.values.size();
  if (differs) {
    text_ = text;
    types_.assign(arguments.values.size(), 0);
  }
  for (std::size_t i = 0; i < types_.size(); ++i) {
    // NULL suits any type, so an optional field does not have the statement prepared at each
    // change.
    if (arguments.values[i] == nullptr) continue;
    const Oid type = i < arguments.types.size() ? arguments.types[i] : 0;
    differs |= std::exchange(types_[i], type) != type;
  }
  return differs;
}

void PgBatch::add(PgArguments arguments, std::int64_t row) {
  PGconn* const pg = protocol_.connection();
  bool sent = true;
  if (pending_.empty()) {
    // A warning cannot be traced to its row, and so to the values that it may quote.
    protocol_.round_trip_ = {.sql = sql_, .other_values = BoundValues::Others::NativeStatement};
    sent = PQenterPipelineMode(pg) == 1;
  }
  if (needs_preparing(arguments)) {
    // Trailing zeros are left out, so that the server still reports an argument too many.
    std::size_t typed = types_.size();
    while (typed > 0 && types_[typed - 1] == 0) --typed;
    pending_.push_back({row});
    sent =
        sent && PQsendPrepare(pg, "", text_.c_str(), static_cast<int>(typed), types_.data()) == 1;
  }
  for (const std::string& text : arguments.texts) pending_bytes_ += text.size();
  pending_.push_back({row, std::move(arguments.texts)});
  sent = sent && PQsendQueryPrepared(pg, "", static_cast<int>(arguments.values.size()),
                                     arguments.values.data(), arguments.lengths.data(),
                                     arguments.binary.data(), /*resultFormat=*/0) == 1;
  if (!sent) protocol_.abandon();
}

bool PgBatch::is_full() const noexcept {
  return pending_.size() >= most_pending_rows || pending_bytes_ >= most_pending_bytes ||
         protocol_.broken_;
}

bool PgBatch::receive(Pending& command) {
  PGconn* const pg = protocol_.connection();
  const PgResult result(PQgetResult(pg));
  if (!result) return false;
  if (auto& trip = protocol_.round_trip_; is_failure(result.get()) && !trip.error) {
    trip.values = std::move(command.values);
    const auto others = std::exchange(trip.other_values, BoundValues::Others::None);
    protocol_.note_error(result.get());
    trip.other_values = others;
    trip.error = in_row(*trip.error, command.row);
  }
  changes_ += rows_changed(result.get());
  // In a pipeline each command's results end with a null.
  return !PgResult(PQgetResult(pg));
}

Result<PgResult> PgBatch::flush() {
  if (pending_.empty()) return nullptr;
  PGconn* const pg = protocol_.connection();
  bool intact = !protocol_.broken_ && PQpipelineSync(pg) == 1;
  for (Pending& command : pending_) intact = intact && receive(command);
  pending_.clear();
  pending_bytes_ = 0;

  if (!intact || PQresultStatus(PgResult(PQgetResult(pg)).get()) != PGRES_PIPELINE_SYNC ||
      PQexitPipelineMode(pg) != 1) {
    return std::unexpected(protocol_.lost());
  }
  protocol_.round_trip_.ended = true;
  if (protocol_.round_trip_.error) return std::unexpected(*protocol_.round_trip_.error);
  return nullptr;
}

}  // namespace copool::detail

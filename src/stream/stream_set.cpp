#include "stream/stream_set.hpp"

#include "core/errors.hpp"

namespace copool::detail {

std::shared_ptr<Stream> StreamSet::add(const StreamSettings& settings, SemaphoreOptions limit,
                                       std::unique_ptr<StreamSource> source,
                                       std::shared_ptr<void> pool, std::source_location where) {
  if (!settings.executor) return std::make_shared<Stream>(context_destroyed());
  const Semaphore permits = [&] {
    const Lock lock(mutex_);
    if (!permits_) permits_.emplace(settings.executor, std::move(limit), where);
    return *permits_;
  }();
  auto stream = std::make_shared<Stream>(settings, permits, std::move(source), where);
  stream->start();
  {
    const Lock lock(mutex_);
    if (streams_.size() == streams_.capacity()) {
      std::erase_if(streams_, [](const auto& weak) { return weak.expired(); });
    }
    streams_.push_back(stream);
  }
  return {stream.get(), [stream, handle = std::move(pool)](Stream*) mutable {
            std::exchange(stream, nullptr)->end(stop_error(Stop::Cancelled));
            handle.reset();
          }};
}

std::vector<std::shared_ptr<Stream>> StreamSet::all() {
  std::vector<std::shared_ptr<Stream>> alive;
  const Lock lock(mutex_);
  for (const auto& weak : streams_) {
    if (auto stream = weak.lock()) alive.push_back(std::move(stream));
  }
  return alive;
}

void StreamSet::reset_in_child() COPOOL_ANNOTATE(no_thread_safety_analysis) {
  // Destroying a stream would close its connection, which is the parent's, so they are all kept.
  static auto& inherited = *new std::vector<std::shared_ptr<Stream>>;
  for (const auto& weak : std::exchange(streams_, {})) inherited.push_back(weak.lock());
  if (permits_) std::construct_at(&permits_);
}

}  // namespace copool::detail

#include "core/thread/blocking_queue.hpp"

#include "core/mutex.hpp"
#include "core/thread/fork.hpp"

#include <boost/intrusive/list.hpp>

namespace copool::detail {

/// Shared with the thread, since a job may destroy the queue.
struct BlockingQueue::State {
  /// Takes the first job from the queue, or returns null.
  BlockingJob* pop() REQUIRES(mutex) {
    if (jobs.empty()) return nullptr;
    BlockingJob* const job = &jobs.front();
    jobs.pop_front();
    return job;
  }

  /// False if there was no job.
  bool run_one() {
    BlockingJob* job = nullptr;
    bool skip = false;
    {
      const Lock lock(mutex);
      job = running = pop();
      skip = shut_down;
    }
    if (job == nullptr) return false;
    if (!skip) job->run();
    {
      const Lock lock(mutex);
      running = nullptr;
    }
    job->finish();
    return true;
  }

  void reset_in_child() COPOOL_ANNOTATE(no_thread_safety_analysis) {
    jobs.clear();
    running = nullptr;
  }

  Mutex mutex;
  boost::intrusive::list<
      BlockingJob, boost::intrusive::member_hook<BlockingJob, boost::intrusive::list_member_hook<>,
                                                 &BlockingJob::queue_hook>>
      jobs GUARDED_BY(mutex);
  BlockingJob* running GUARDED_BY(mutex) = nullptr;
  bool shut_down GUARDED_BY(mutex) = false;
  const ForkHandler at_fork{[this] { reset_in_child(); }, {mutex}};
};

BlockingQueue::BlockingQueue(boost::asio::any_io_executor shared, ThreadGroup& threads,
                             std::optional<Duration> idle_spin)
    : state_(std::make_shared<State>()),
      thread_(
          std::move(shared), threads,
          [state = state_, when_idle = idle_spin ? NextAction::Sleep : NextAction::Retire] {
            return state->run_one() ? NextAction::Yield : when_idle;
          },
          idle_spin.value_or(Duration::zero())) {}

bool BlockingQueue::post(BlockingJob& job) noexcept {
  // The job may destroy this queue as soon as the lock is released.
  const std::shared_ptr<State> state = state_;
  {
    const Lock lock(state->mutex);
    if (!state->shut_down) {
      if (!thread_.wake()) return false;
      state->jobs.push_back(job);
      return true;
    }
  }
  job.stop.request(Stop::ContextDestroyed);
  job.finish();
  return true;
}

void BlockingQueue::cancel(BlockingJob& job, Stop why) noexcept {
  {
    const Lock lock(state_->mutex);
    job.stop.request(why);
    if (!job.queue_hook.is_linked()) return;
    state_->jobs.erase(state_->jobs.iterator_to(job));
  }
  job.finish();
}

void BlockingQueue::shut_down() noexcept {
  {
    const Lock lock(state_->mutex);
    state_->shut_down = true;
    if (state_->running != nullptr) state_->running->stop.request(Stop::ContextDestroyed);
    for (BlockingJob& job : state_->jobs) job.stop.request(Stop::ContextDestroyed);
  }
  thread_.stop();
  while (state_->run_one()) {
  }
}

}  // namespace copool::detail

#include "scheduler.hpp"

#include <algorithm>
#include <cmath>
#include <system_error>
#include <thread>
#include <tuple>

#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

namespace gpuamea {
namespace {

// Amplitudes of decayed states pass through the denormal range, where x86 is very slow.
class FlushDenormals {
#if defined(__SSE2__)
 public:
  FlushDenormals() { _mm_setcsr(saved_ | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(saved_); }

 private:
  const unsigned saved_ = _mm_getcsr();
#endif
};

}  // namespace

Scheduler::Scheduler(const Job& job, const Variant& variant, bool prepare, Budget budget)
    : job_(job),
      variant_(variant),
      prepare_(prepare),
      budget_(budget),
      start_(std::chrono::steady_clock::now()),
      steps_(job.trajectories, 0) {
  double time = 1, jumps = 1;
  for (i64 index = 0; index < job.trajectories; ++index) {
    time += trajectory(job, index).elapsed + trajectory(job, index).time;
    jumps += trajectory(job, index).jumps;
  }
  time_per_jump_ = kOvershoot * time / jumps;
  for (i64 index = 0; index < job.trajectories; ++index) enqueue(index);
}

void Scheduler::enqueue(i64 index) {
  const Trajectory& column = trajectory(job_, index);
  const Task task = !prepare_         ? pending_task(job_, column)
                    : column.selected ? Task::kPrepare
                                      : Task::kNone;
  if (task == Task::kNone) return;
  ++active_;
  if (task == Task::kStep && steps_[index]++ >= budget_.steps) return;
  const int sector = int(prepare_ ? parent(job_, index).sector : column.sector);
  const double distance =
      std::min(horizon(job_, column) - column.time, column.jump_threshold * time_per_jump_);
  waiting_.push_back({task, sector, distance, column.until - column.time, index});
}

// Neighbours in a tile should want Krylov spaces of like size.
void Scheduler::add_tiles(Waiting* begin, Waiting* end) {
  std::sort(begin, end, [](const Waiting& a, const Waiting& b) { return a.distance < b.distance; });
  while (begin < end) {
    TileOrder order{begin->task, begin->sector, 0, {}};
    for (; begin < end && order.count < variant_.width; ++begin) {
      order.members[order.count++] = begin->index;
    }
    ready_.push_back(order);
  }
}

// Takes the sector that has most time to make up. The others go on filling up meanwhile, and the
// more there are to sort, the more alike are the members of a tile.
void Scheduler::pack_tiles() {
  std::sort(waiting_.begin(), waiting_.end(), [](const Waiting& a, const Waiting& b) {
    return std::tie(a.task, a.sector, b.left) < std::tie(b.task, b.sector, a.left);
  });
  Waiting *const first = waiting_.data(), *const last = first + waiting_.size();
  Waiting *chosen = first, *chosen_end = first;
  double most = -1;
  for (Waiting *begin = first, *end; begin < last; begin = end) {
    double need = 0;
    for (end = begin; end < last && end->task == begin->task && end->sector == begin->sector;
         ++end) {
      need += end->left;
    }
    // A full tile of measurements gains nothing by waiting.
    if (begin->task == Task::kMeasure && end - begin >= variant_.width) need = HUGE_VAL;
    if (need > most) std::tie(most, chosen, chosen_end) = std::tuple(need, begin, end);
  }
  // Those furthest ahead wait for company, if the rest fill a tile.
  if (chosen_end - chosen > variant_.width) chosen_end -= (chosen_end - chosen) % variant_.width;
  add_tiles(chosen, chosen_end);
  waiting_.erase(waiting_.begin() + (chosen - first), waiting_.begin() + (chosen_end - first));
}

// Takes back the tile in `order`, if any, and waits for the next one.
bool Scheduler::next_tile(TileOrder& order) {
  std::unique_lock lock(mutex_);
  if (order.count > 0) {
    --running_;
    active_ -= order.count;
    for (int l = 0; l < order.count; ++l) enqueue(order.members[l]);
    returned_.notify_all();
  }
  returned_.wait(lock, [&] { return !ready_.empty() || !waiting_.empty() || running_ == 0; });
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start_;
  const bool spent = order.count > 0 && elapsed.count() > budget_.seconds;
  if (spent || active_ < budget_.least_active) return false;
  if (ready_.empty()) pack_tiles();
  if (ready_.empty()) return false;
  order = ready_.back();
  ready_.pop_back();
  ++running_;
  return true;
}

void Scheduler::serve(void* workspace, Work& work) {
  [[maybe_unused]] FlushDenormals flush;
  Work own;
  TileOrder order{};
  while (next_tile(order)) variant_.run(job_, order, workspace, own);
  std::lock_guard lock(mutex_);
  work.lanes += own.lanes;
  work.steps += own.steps;
  work.products += own.products;
  work.operations += own.operations;
}

i64 Scheduler::run(char* workspaces, int threads, Work& work) {
  const i64 bytes = job_.workspace_stride * variant_.row_bytes;
  std::vector<std::thread> helpers;
  try {
    for (int k = 1; k < threads; ++k) {
      helpers.emplace_back([&, k] { serve(workspaces + k * bytes, work); });
    }
  } catch (const std::system_error&) {
    // The system allows no more threads; those that started do the work.
  }
  serve(workspaces, work);
  for (std::thread& helper : helpers) helper.join();
  return active_;
}

}  // namespace gpuamea

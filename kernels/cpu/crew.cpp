#include "crew.hpp"

#include <chrono>
#include <system_error>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

namespace gpuamea {
namespace {

// Longer than Python takes between two calls of one iteration.
constexpr std::chrono::microseconds kSpin{300};

// Lanes beyond the end of a matrix hold anything, and a denormal number there would be slow.
class WithoutDenormals {
#if defined(__SSE2__)
 public:
  WithoutDenormals() { _mm_setcsr(before_ | kFlushToZero | kDenormalsAreZero); }
  ~WithoutDenormals() { _mm_setcsr(before_); }

 private:
  static constexpr unsigned kFlushToZero = 0x8000, kDenormalsAreZero = 0x40;
  const unsigned before_ = _mm_getcsr();
#endif
};

// Leaves the core to its other hardware thread for a moment.
void linger() {
#if defined(__SSE2__)
  for (int count = 0; count < 8; ++count) _mm_pause();
#endif
}

}  // namespace

void Crew::run(i64 count, bool worth_sharing, const Task& task) {
  [[maybe_unused]] const WithoutDenormals flushing;
  if (size_ == 1 || count < 2 || !worth_sharing) {
    for (i64 number = 0; number < count; ++number) task(number, 0);
    return;
  }
  try {
    while (i64(threads_.size()) + 1 < std::min<i64>(size_, count)) {
      threads_.emplace_back(&Crew::serve, this, int(threads_.size()) + 1);
    }
  } catch (const std::system_error&) {  // those that could be started do the work
  }
  {
    const std::lock_guard lock(mutex_);
    task_ = &task, count_ = count;
    unfinished_ = count;
    untaken_ = count;
  }
  woken_.notify_all();
  take_tasks(0);
  // On a busy machine a yield costs a whole time slice, and the others are about to finish.
  const auto impatient = std::chrono::steady_clock::now() + kSpin;
  while (unfinished_ > 0) {
    linger();
    if (std::chrono::steady_clock::now() > impatient) std::this_thread::yield();
  }
}

void Crew::dismiss() {
  {
    const std::lock_guard lock(mutex_);
    dismissed_ = true;
  }
  woken_.notify_all();
  for (std::thread& thread : threads_) thread.join();
  threads_.clear();
  dismissed_ = false;
}

// A list stays as it is until its last task is finished, so whoever has taken one may read it.
void Crew::take_tasks(int worker) {
  for (i64 left = untaken_; left > 0;) {
    if (!untaken_.compare_exchange_weak(left, left - 1)) continue;
    (*task_)(count_ - left, worker);
    --unfinished_;
    left = untaken_;
  }
}

void Crew::serve(int worker) {
  [[maybe_unused]] const WithoutDenormals flushing;
  const auto called = [this] { return untaken_ > 0 || dismissed_; };
  while (!dismissed_) {
    take_tasks(worker);
    const auto tired = std::chrono::steady_clock::now() + kSpin;
    while (!called() && std::chrono::steady_clock::now() < tired) std::this_thread::yield();
    if (called()) continue;
    std::unique_lock lock(mutex_);
    woken_.wait(lock, called);
  }
}

}  // namespace gpuamea

// Threads that share many short lists of tasks. They wait for the next list by spinning for a
// moment, and then sleep. The caller works too, and never waits for a thread that has no task.
#pragma once
#include <atomic>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

#include "../job.hpp"

namespace gpuamea {

class Crew {
 public:
  using Task = std::function<void(i64 number, int worker)>;

  explicit Crew(int size) : size_(size) {}
  ~Crew() { dismiss(); }

  int size() const { return size_; }

  // Runs the tasks 0 to count − 1. Threads are started when they are first worth it.
  void run(i64 count, bool worth_sharing, const Task& task);

  // Ends the threads, as a fork needs.
  void dismiss();

 private:
  void serve(int worker);
  void take_tasks(int worker);

  const int size_;
  std::vector<std::thread> threads_;
  std::mutex mutex_;
  std::condition_variable woken_;
  const Task* task_ = nullptr;
  i64 count_ = 0;
  std::atomic<i64> untaken_{0}, unfinished_{0};
  std::atomic<bool> dismissed_{false};
};

}  // namespace gpuamea

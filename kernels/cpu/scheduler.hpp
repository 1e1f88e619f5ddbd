// Packs trajectories into tiles and hands the tiles to threads. A column's arithmetic does not
// depend on its neighbours, so nothing decided here can change a result.
#pragma once
#include <chrono>
#include <condition_variable>
#include <mutex>
#include <vector>

#include "variant.hpp"

namespace gpuamea {

// When a call returns although work is left.
struct Budget {
  double seconds;
  i64 steps;         // per trajectory
  i64 least_active;  // return once fewer trajectories than this have work
};

class Scheduler {
 public:
  Scheduler(const Job& job, const Variant& variant, bool prepare, Budget budget);

  // Works with one thread per workspace, and returns how many trajectories still have work.
  i64 run(char* workspaces, int threads, Work& work);

 private:
  struct Waiting {
    Task task;
    int sector;
    double distance;  // how far it expects to go in its next step
    double left;      // how far it still has to go in all
    i64 index;
  };

  void enqueue(i64 index);
  void pack_tiles();
  void add_tiles(Waiting* begin, Waiting* end);
  bool next_tile(TileOrder& order);
  void serve(void* workspace, Work& work);

  const Job& job_;
  const Variant variant_;
  const bool prepare_;
  const Budget budget_;
  const std::chrono::steady_clock::time_point start_;
  std::mutex mutex_;
  std::condition_variable returned_;
  std::vector<Waiting> waiting_;
  std::vector<TileOrder> ready_;
  std::vector<i64> steps_;
  double time_per_jump_;  // so far, with the overshoot that a step aims for
  i64 active_ = 0;
  int running_ = 0;
};

}  // namespace gpuamea

// What the scheduler needs from the stages, once compiled for one instruction set and precision.
#pragma once
#include "../job.hpp"

namespace gpuamea {

constexpr int kMaxWidth = 16;

struct TileOrder {
  Task task;
  int sector;
  int count;
  i64 members[kMaxWidth];
};

// What was done, for benchmarks. Lanes count only where they did a trajectory's own work.
struct Work {
  double lanes = 0;       // lanes of all products with H_eff, masked or not
  double steps = 0;       // of single trajectories
  double products = 0;    // lanes whose product was used
  double operations = 0;  // floating-point operations in the loops over rows
};

struct Variant {
  int width;
  int row_bytes;
  void (*run)(const Job& job, const TileOrder& order, void* workspace, Work& work);
  double (*multiply_adds)(i64 rounds);  // does nothing else, and returns the operations done
};

}  // namespace gpuamea

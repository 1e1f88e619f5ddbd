// The stages on thread blocks, compiled at run time by NVRTC with GPUAMEA_REAL as float or double.
#define GPUAMEA_TARGET device
// clang-format off
#include "cuda/block.cuh"
#include "step.hpp"
// clang-format on

namespace gpuamea::device {

using Real = GPUAMEA_REAL;
using Team = Block<Real>;
using Amplitude = Complex<Real>;

// Two blocks of the largest size fit on a multiprocessor, which allows 128 registers a thread.
#define KERNEL extern "C" __global__ void __launch_bounds__(kMaxThreads, 2)
#define JOB const __grid_constant__ Job job

constexpr int kSumSlots = kMaxThreads / kWarp * kMaxSummands;
constexpr int kRecurrenceWords = 96;  // room in global memory between staged launches, in Reals
static_assert(sizeof(Recurrence<Real>) <= kRecurrenceWords * sizeof(Real));

// Trajectory `index` as a tile in this block's workspace.
STAGE Tile<Team> tile_of(const Job& job, Amplitude* workspaces, Real* sums, i64 index, i64 sector) {
  return {job, {sums}, workspaces + blockIdx.x * job.workspace_rows, {index}, 1, int(sector)};
}

// Fused route: each block takes its trajectories through up to `steps` whole steps.
// With no steps, it only makes the measurements that are due.
KERNEL advance(JOB, Amplitude* workspaces, i64 steps) {
  __shared__ StepMemory<Real> memory;
  __shared__ Real sums[kSumSlots];
  for (i64 index = blockIdx.x; index < job.trajectories; index += gridDim.x) {
    const Trajectory& column = trajectory(job, index);
    for (i64 taken = 0;;) {
      const Task task = pending_task(job, column);
      if (task == Task::kNone || (task == Task::kStep && taken++ == steps)) break;
      const Tile<Team> tile = tile_of(job, workspaces, sums, index, column.sector);
      if (task == Task::kMeasure) {
        measure_tile(tile);
      } else {
        step_tile(tile, memory);
      }
    }
  }
}

KERNEL prepare(JOB, Amplitude* workspaces) {
  __shared__ Real sums[kSumSlots];
  for (i64 index = blockIdx.x; index < job.trajectories; index += gridDim.x) {
    if (!trajectory(job, index).selected) continue;
    prepare_tile(tile_of(job, workspaces, sums, index, parent(job, index).sector));
  }
}

// Block s counts the trajectories with work in sector s, and lists them after those of lower
// sectors.
KERNEL census(JOB, i32* counts, i32* order) {
  __shared__ int lower[kMaxThreads], equal[kMaxThreads];
  const i64 begin = job.trajectories * threadIdx.x / blockDim.x;
  const i64 end = job.trajectories * (threadIdx.x + 1) / blockDim.x;
  const auto sector_of = [&](i64 index) {
    const Trajectory& column = trajectory(job, index);
    return pending_task(job, column) == Task::kNone ? job.sectors : column.sector;
  };
  int below = 0, here = 0;
  for (i64 index = begin; index < end; ++index) {
    below += sector_of(index) < blockIdx.x;
    here += sector_of(index) == blockIdx.x;
  }
  lower[threadIdx.x] = below;
  equal[threadIdx.x] = here;
  __syncthreads();
  int place = 0, total = 0;
  for (unsigned thread = 0; thread < blockDim.x; ++thread) {
    place += lower[thread] + (thread < threadIdx.x ? equal[thread] : 0);
    total += equal[thread];
  }
  for (i64 index = begin; index < end; ++index) {
    if (sector_of(index) == blockIdx.x) order[place++] = i32(index);
  }
  if (threadIdx.x == 0) counts[blockIdx.x] = total;
}

// Staged route: block b works on trajectory order[b], and CuPy multiplies between the launches.
STAGE Tile<Team> staged_tile(const Job& job, Amplitude* workspaces, Real* sums, const i32* order) {
  const i64 index = order[blockIdx.x];
  return tile_of(job, workspaces, sums, index, trajectory(job, index).sector);
}

STAGE void copy_recurrence(const void* from, void* to) {
  for (unsigned k = threadIdx.x; k < sizeof(Recurrence<Real>) / sizeof(u32); k += blockDim.x) {
    static_cast<u32*>(to)[k] = static_cast<const u32*>(from)[k];
  }
  __syncthreads();
}

KERNEL begin_staged(JOB, Amplitude* workspaces, const i32* order, Real* recurrences) {
  __shared__ Recurrence<Real> recurrence;
  __shared__ Real sums[kSumSlots];
  begin_arnoldi(staged_tile(job, workspaces, sums, order), recurrence);
  copy_recurrence(&recurrence, recurrences + i64(blockIdx.x) * kRecurrenceWords);
}

KERNEL extend_staged(JOB, Amplitude* workspaces, const i32* order, Real* recurrences) {
  __shared__ Recurrence<Real> recurrence;
  __shared__ Real sums[kSumSlots];
  Real* stored = recurrences + i64(blockIdx.x) * kRecurrenceWords;
  copy_recurrence(stored, &recurrence);
  if (!wants_more(job, recurrence)) return;
  extend_arnoldi<true>(staged_tile(job, workspaces, sums, order), recurrence);
  copy_recurrence(&recurrence, stored);
}

KERNEL finish_staged(JOB, Amplitude* workspaces, const i32* order, Real* recurrences) {
  __shared__ StepMemory<Real> memory;
  __shared__ Real sums[kSumSlots];
  copy_recurrence(recurrences + i64(blockIdx.x) * kRecurrenceWords, &memory.space.recurrence);
  finish_step(staged_tile(job, workspaces, sums, order), memory);
}

// totals[g] = the sum of records[starts[g]], ..., records[starts[g + 1] - 1], each `width` numbers.
KERNEL sum_groups(const f64* records, const i64* starts, i64 width, f64* totals) {
  for (i64 k = threadIdx.x; k < width; k += blockDim.x) {
    f64 total = 0;
    for (i64 row = starts[blockIdx.x]; row < starts[blockIdx.x + 1]; ++row)
      total += records[row * width + k];
    totals[blockIdx.x * width + k] = total;
  }
}

}  // namespace gpuamea::device

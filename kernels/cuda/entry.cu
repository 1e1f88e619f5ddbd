// The stages on thread blocks, compiled at run time by NVRTC with GPUAMEA_REAL as float or double.
#define GPUAMEA_TARGET device
// clang-format off
#include "cuda/block.cuh"
#include "cuda/queue.cuh"
#include "step.hpp"
// clang-format on

namespace gpuamea::device {

using Real = GPUAMEA_REAL;
using Team = Blocks<Real>;
using Amplitude = Complex<Real>;

// Two blocks of the largest size fit on a multiprocessor, which allows 128 registers a thread.
#define KERNEL extern "C" __global__ void __launch_bounds__(kMaxThreads, 2)
#define JOB const __grid_constant__ Job job

#ifndef DYNAMIC_SHARED_MEMORY
extern __shared__ __align__(16) char shared_bytes[];
#define DYNAMIC_SHARED_MEMORY shared_bytes
#endif

constexpr int kSumSlots = kMaxThreads / kWarp * kMaxSummands;
constexpr int kRecurrenceWords = 128;  // room in global memory between staged launches, in Reals
static_assert(sizeof(Recurrence<Real>) <= kRecurrenceWords * sizeof(Real));

// A block's shared memory begins with this, and its scratch follows.
struct Shared {
  StepMemory<Real> step;
  Real sums[kSumSlots];
};
constexpr int kFixedSharedBytes = 7808;
static_assert(sizeof(Shared) <= kFixedSharedBytes);

STAGE Shared& shared() { return *reinterpret_cast<Shared*>(DYNAMIC_SHARED_MEMORY); }

// Trajectory `index` as a tile of this block's team.
STAGE Tile<Team> tile_of(const Job& job, Amplitude* workspaces, i64 index, i64 sector) {
  Amplitude* const workspace = workspaces + blockIdx.x / job.team_parts * job.workspace_stride;
  Amplitude* const scratch =
      job.scratch ? static_cast<Amplitude*>(job.scratch) + blockIdx.x * job.scratch_rows
                  : reinterpret_cast<Amplitude*>(DYNAMIC_SHARED_MEMORY + kFixedSharedBytes);
  Amplitude* const overlaps = static_cast<Amplitude*>(job.overlaps) + blockIdx.x * job.overlap_rows;
  return {job, {shared().sums, &job}, workspace, scratch, overlaps, {index}, 1, int(sector)};
}

// Takes a trajectory through up to `steps` whole steps, and the measurements that are due.
STAGE void take_turn(const Job& job, Amplitude* workspaces, int index, int steps) {
  const Trajectory& column = trajectory(job, index);
  while (true) {
    const Task task = pending_task(job, column);
    if (task == Task::kNone || (task == Task::kStep && steps-- == 0)) return;
    const Tile<Team> tile = tile_of(job, workspaces, index, column.sector);
    if (task == Task::kMeasure) {
      measure_tile(tile);
    } else {
      step_tile(tile, shared().step);
    }
  }
}

// Fused route: the trajectories from `first` to before `last` each take up to `steps` steps. With
// no steps, they only make the measurements that are due.
KERNEL advance(JOB, Amplitude* workspaces, i32 first, i32 last, i64 steps) {
  // A team that lacks some of its blocks would wait for them for ever.
  if (blockIdx.x / job.team_parts == gridDim.x / job.team_parts) return;
  const Team team{shared().sums, &job};
  const Queue<Team> queue{job, team, first, last - first, int(steps)};
  for (int ticket = queue.draw(); ticket >= 0; ticket = queue.draw()) {
    take_turn(job, workspaces, queue.index(ticket), queue.steps_of(ticket));
    queue.finish(ticket);
  }
}

KERNEL prepare(JOB, Amplitude* workspaces, i32 first, i32 last) {
  const int teams = gridDim.x / job.team_parts, team = blockIdx.x / job.team_parts;
  if (team == teams) return;
  for (int index = first + team; index < last; index += teams) {
    if (!trajectory(job, index).selected) continue;
    prepare_tile(tile_of(job, workspaces, index, parent(job, index).sector));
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

// Staged route: team t works on trajectory order[t], and CuPy multiplies between the launches.
STAGE Tile<Team> staged_tile(const Job& job, Amplitude* workspaces, const i32* order) {
  const i64 index = order[blockIdx.x];
  return tile_of(job, workspaces, index, trajectory(job, index).sector);
}

STAGE void copy_recurrence(const void* from, void* to) {
  for (unsigned k = threadIdx.x; k < sizeof(Recurrence<Real>) / sizeof(u32); k += blockDim.x) {
    static_cast<u32*>(to)[k] = static_cast<const u32*>(from)[k];
  }
  __syncthreads();
}

KERNEL begin_staged(JOB, Amplitude* workspaces, const i32* order, Real* recurrences) {
  Recurrence<Real>& recurrence = shared().step.space.recurrence;
  begin_arnoldi(staged_tile(job, workspaces, order), recurrence);
  copy_recurrence(&recurrence, recurrences + i64(blockIdx.x) * kRecurrenceWords);
}

// products[sector][component] is where CuPy's product for team 0 would lie, or 0 if it is zero.
// Each team says in `growing` whether it wants another.
KERNEL extend_staged(JOB, Amplitude* workspaces, const i32* order, Real* recurrences,
                     const i64* products, i32* growing) {
  Recurrence<Real>& recurrence = shared().step.space.recurrence;
  Real* stored = recurrences + i64(blockIdx.x) * kRecurrenceWords;
  copy_recurrence(stored, &recurrence);
  if (!wants_more(job, recurrence)) return;
  const Tile<Team> tile = staged_tile(job, workspaces, order);
  extend_arnoldi(tile, recurrence, [&](int component, const Amplitude*, auto use) {
    const int rows = tile.dimension(tile.sector_of(component));
    const auto* product =
        reinterpret_cast<const Amplitude*>(products[tile.sector * job.components + component]);
    for (int r = threadIdx.x; r < rows; r += blockDim.x) {
      use(r, product ? product[i64(blockIdx.x) * rows + r] : Amplitude{});
    }
  });
  if (threadIdx.x == 0) growing[blockIdx.x] = wants_more(job, recurrence);
  copy_recurrence(&recurrence, stored);
}

KERNEL finish_staged(JOB, Amplitude* workspaces, const i32* order, Real* recurrences) {
  copy_recurrence(recurrences + i64(blockIdx.x) * kRecurrenceWords,
                  &shared().step.space.recurrence);
  finish_step(staged_tile(job, workspaces, order), shared().step);
}

// The card's bandwidth, for `gpuamea doctor`.
KERNEL copy_vector(const Amplitude* from, Amplitude* to, i64 count) {
  const i64 stride = i64(gridDim.x) * blockDim.x;
  for (i64 k = i64(blockIdx.x) * blockDim.x + threadIdx.x; k < count; k += stride) to[k] = from[k];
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

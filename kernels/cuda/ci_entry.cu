// The product of configuration interaction on thread blocks, with GPUAMEA_REAL as float or double.
// No solver launches these yet; the tests compile them, and run them in the emulator.
#define GPUAMEA_TARGET device
// clang-format off
#include "cuda/block.cuh"
#include "ci/copies.hpp"
#include "ci/ladders.hpp"
// clang-format on

namespace gpuamea::device {

using Team = Blocks<GPUAMEA_REAL>;
using Amplitude = Complex<GPUAMEA_REAL>;

#define KERNEL extern "C" __global__ void __launch_bounds__(kMaxThreads, 2)

// A block takes one lane at a time, and has a workspace of its own.
KERNEL run_lanes(const i64* programs, i64 number, const i64* steps, const i32* links,
                 const Amplitude* weights, Amplitude* arena, Amplitude* workspaces) {
  const ci::Program& program = reinterpret_cast<const ci::Program*>(programs)[number];
  const ci::Ladders job{reinterpret_cast<const ci::Step*>(steps),
                        reinterpret_cast<const ci::Link*>(links), weights, arena};
  Amplitude* const workspace = workspaces + blockIdx.x * program.workspace;
  for (i64 lane = blockIdx.x; lane < program.lanes; lane += gridDim.x) {
    run_program(LadderTile<Team>{{}, job, program, workspace, lane, 1});
  }
}

// A block takes one row at a time.
KERNEL copy_rows(const i64* copies, i64 number, const i64* places, const Amplitude* phases,
                 const Amplitude* from, Amplitude* to) {
  const ci::Copy& copy = reinterpret_cast<const ci::Copy*>(copies)[number];
  for (i64 row = blockIdx.x; row < copy.rows; row += gridDim.x) {
    copy_row<1>(Team{}, {places, phases, from, to}, copy, row);
  }
}

}  // namespace gpuamea::device

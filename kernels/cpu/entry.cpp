// The stages on SIMD lanes. Compiled once per instruction set, each into the namespace
// GPUAMEA_TARGET.
// clang-format off
#include "lanes.hpp"
#include "../step.hpp"
#include "variant.hpp"
// clang-format on

namespace gpuamea::GPUAMEA_TARGET {
namespace {

template <class Team>
double entries(const Tile<Team>& tile, int op, int sector) {
  const auto matrix = tile.rows_of(op, sector);
  return matrix.rows ? double(matrix.end(matrix.rows - 1, matrix.bands - 1) - matrix.first(0)) : 0;
}

// Counts the recurrence, the Gram matrix, the new state and, where it jumped, the weights.
template <class Team>
void count_step(const Tile<Team>& tile, const Recurrence<typename Team::Pack>& recurrence,
                const i64* jumps_before, Work& work) {
  double rows = 0, hopping = 0, jumping = 0;
  for (int c = 0; c < tile.job.components; ++c) {
    rows += tile.dimension(tile.sector_of(c));
    hopping += entries(tile, 0, tile.sector_of(c));
    for (int k = 1; k <= tile.job.channels; ++k) jumping += entries(tile, k, tile.sector_of(c));
  }
  work.lanes += Team::kWidth * recurrence.products;
  work.steps += tile.count;
  for (int l = 0; l < tile.count; ++l) {
    const double products = lane(recurrence.size, l), vectors = products + 1;
    work.products += products;
    const double far_overlaps = products * (products - 1) / 2;
    work.operations += products * (8 * hopping + 30 * rows) + 8 * (far_overlaps + vectors) * rows;
    if (trajectory(tile.job, tile.members[l]).jumps > jumps_before[l])
      work.operations += 8 * jumping;
  }
}

template <class Team>
void count_measurement(const Tile<Team>& tile, Work& work) {
  for (int charge = 0; charge < tile.job.charges; ++charge) {
    const double probes = probe_count(tile.job, charge);
    const double rows = tile.rows_of(tile.job.lowering[charge], tile.sector).rows;
    work.operations += tile.count * probes * (probes + 2) * rows;
  }
}

template <class Team>
void run(const Job& job, const TileOrder& order, void* workspace, Work& work) {
  using Pack = typename Team::Pack;
  Complex<Pack>* const vectors = static_cast<Complex<Pack>*>(workspace);
  Complex<Pack>* const scratch = vectors + job.workspace_stride - job.scratch_rows;
  Tile<Team> tile{job, {},          vectors,     scratch, scratch - job.overlap_rows,
                  {},  order.count, order.sector};
  i64 jumps_before[Team::kWidth];
  for (int l = 0; l < Team::kWidth; ++l) {
    tile.members[l] = order.members[l < order.count ? l : 0];
    jumps_before[l] = trajectory(job, tile.members[l]).jumps;
  }
  if (order.task == Task::kPrepare) {
    prepare_tile(tile);
  } else if (order.task == Task::kMeasure) {
    measure_tile(tile);
    count_measurement(tile, work);
  } else {
    StepMemory<Pack> memory;
    step_tile(tile, memory);
    count_step(tile, memory.space.recurrence, jumps_before, work);
  }
}

// Independent chains of multiply-adds: the arithmetic peak that benchmarks compare with.
template <class Team>
double multiply_adds(i64 rounds) {
  using Real = typename Team::Real;
  constexpr int kChains = 12;
  volatile Real opaque = Real(0.5);
  const typename Team::Pack factor = typename Team::Pack{} + Real(opaque);
  typename Team::Pack chains[kChains];
  for (int k = 0; k < kChains; ++k) chains[k] = factor * Real(k);
  for (i64 round = 0; round < rounds; ++round) {
#pragma GCC unroll 12
    for (int k = 0; k < kChains; ++k) chains[k] = chains[k] * factor + factor;
  }
  for (int k = 1; k < kChains; ++k) chains[0] += chains[k];
  for (int l = 0; l < Team::kWidth; ++l) opaque = chains[0][l];
  return 2.0 * kChains * Team::kWidth * rounds;
}

template <class Team>
Variant describe() {
  return {Team::kWidth, sizeof(Complex<typename Team::Pack>), run<Team>, multiply_adds<Team>};
}

}  // namespace

Variant variant(bool single) {
  return single ? describe<Lanes<float>>() : describe<Lanes<double>>();
}

}  // namespace gpuamea::GPUAMEA_TARGET

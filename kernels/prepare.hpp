// New states from old ones: a particle added to a Slater determinant, or a multi-state
// (psi, A_1 psi, ...) branched off a parent. The tile's sector is the parent's.
#pragma once
#include "philox.hpp"
#include "tile.hpp"

namespace gpuamea::GPUAMEA_TARGET {

template <class Team>
STAGE void prepare_tile(const Tile<Team>& tile) {
  using Pack = typename Team::Pack;
  const Job& job = tile.job;
  const Team& team = tile.team;
  Trajectory columns[Team::kWidth];
  tile.read(columns);
  const Complex<Pack>* source = tile.vector(0);
  Complex<Pack>* result = tile.vector(1);
  tile.load(job.parent_states, 1, 0, tile.vector(0));
  team.sync();

  const int sector =
      job.preparation[0] < 0 ? tile.sector : tile.target(job.preparation[0], tile.sector);
  Pack square[1] = {};
  for (int c = 0; c < job.components; ++c) {
    const int op = job.preparation[c];
    const auto keep = [&](int r, Complex<Pack> amplitude) {
      result[tile.offset(c) + r] = amplitude;
      add_square(square[0], amplitude);
    };
    if (op >= 0) tile.rows_of(op, tile.sector).multiply(team, source, keep);
    for (int r = team.first(); op < 0 && r < tile.dimension(tile.sector); r += team.stride())
      keep(r, source[r]);
  }
  team.sum(square);
  const Pack normalisation = inverse_root<Team>(square[0]);
  for (int c = 0; c < job.components; ++c) {
    Complex<Pack>* component = result + tile.offset(c);
    const int rows = tile.dimension(tile.sector_of(c, sector));
    for (int r = team.first(); r < rows; r += team.stride())
      component[r] = component[r] * normalisation;
  }
  team.sync();

  for (int l = 0; l < tile.count; ++l) {
    Trajectory& column = columns[l];
    column.sector = sector;
    column.selected = 0;
    if (job.components == 1) continue;
    column.weight = lane(square[0], l);
    column.jump_threshold = -logarithm(draw(job, tile.members[l], column.draws).second);
  }
  tile.store([result](i64 r) { return result[r]; }, columns);
  tile.write(columns, &Trajectory::sector, &Trajectory::selected, &Trajectory::weight,
             &Trajectory::jump_threshold, &Trajectory::draws);
}

}  // namespace gpuamea::GPUAMEA_TARGET

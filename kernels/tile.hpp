// A tile: trajectories of one sector that a team works on together, and its view of the operators.
//
// A team provides
//   Real, Pack, Mask, kWidth   the precision, and one value or flag per trajectory of the tile
//   first(), stride()          which rows this member takes
//   kSlice, kRowsAtOnce        how many rows an operator stores, and a member takes, together
//   kWarp, union_in_warp()     how many members run in step, and the union of their bits
//   leader(), sync()           who writes shared scalars, and the barrier
//   sum(values)                totals over all members, in a fixed order; also a barrier
//   part(), parts(), own_part() its parts, each with its own scratch and small matrices
//   combine(values, count)     totals over those parts
//   load(), store()            copies between columns of the batch and a vector of packs
#pragma once
#include "sparse.hpp"

namespace gpuamea::GPUAMEA_TARGET {

constexpr int kRowsAhead = 4;  // how early a pass asks for the rows that it will stream through

template <class Team>
struct Tile {
  using Real = typename Team::Real;
  using Amplitude = Complex<typename Team::Pack>;

  const Job& job;
  Team team;
  Amplitude* workspace;
  Amplitude* scratch;
  Amplitude* overlaps;
  i64 members[Team::kWidth];  // lanes past `count` repeat a member, and write nothing
  int count;
  int sector;

  // The workspace holds the Krylov basis and a spare vector; the scratch a chunk of probes and
  // their sums.
  STAGE Amplitude* vector(int k) const { return workspace + k * job.vector_stride; }
  STAGE Amplitude* spare() const { return vector(job.krylov_size + 1); }
  STAGE i64 offset(int component) const { return component * job.component_stride; }
  STAGE Amplitude* probes() const { return scratch; }
  STAGE Amplitude* sums() const { return scratch + job.most_probes * (job.chunk_rows + 1); }

  STAGE int sector_of(int component, int base) const {
    return base < 0 ? -1 : job.component_sector[base * job.components + component];
  }
  STAGE int sector_of(int component) const { return sector_of(component, sector); }

  STAGE int dimension(int of) const {
    return of < 0 ? 0 : int(job.sector_start[of + 1] - job.sector_start[of]);
  }

  STAGE int target(int op, int source) const {
    return source < 0 ? -1 : job.target_sector[op * job.sectors + source];
  }

  // Operator `op` applied to sector `source`; it has no rows where the result is zero.
  STAGE SparseRows<Team> rows_of(int op, int source) const {
    const int into = target(op, source);
    const i64 first = job.pattern[op] * (job.sector_slice[job.sectors] * job.bands + 1) +
                      (into < 0 ? 0 : job.sector_slice[into] * job.bands);
    const Real* values = static_cast<const Real*>(job.values) + 2 * job.value_start[op];
    return {job.slice_start + first, job.entries,        values,
            dimension(into),         int(job.code_bits), int(job.bands)};
  }

  // A vector of a sector, from which rows are about to be gathered. If one block has all of it and
  // there is room after the first `used` rows of the scratch, this is a copy in shared memory.
  STAGE const Amplitude* nearby(const Amplitude* vector, int of, int used = 0) const {
    if constexpr (Team::kHasSharedMemory) {
      const int rows = dimension(of);
      if (team.parts() > 1 || job.scratch || used + rows > job.scratch_rows) return vector;
      team.sync();
      for (int r = team.first(); r < rows; r += team.stride()) scratch[used + r] = vector[r];
      team.sync();
      return scratch + used;
    }
    return vector;
  }

  // Copies one component of every member out of a matrix with `components` of them per column.
  PASS void load(const cplx* matrix, i64 components, int component, Amplitude* into) const {
    const Complex<Real>* sources[Team::kWidth];
    for (int l = 0; l < Team::kWidth; ++l) {
      sources[l] = static_cast<const Complex<Real>*>(matrix) +
                   (members[l] * components + component) * job.component_rows;
    }
    team.load(sources, dimension(sector_of(component)), into + offset(component));
  }

  STAGE void load(Amplitude* into) const {
    for (int c = 0; c < job.components; ++c) load(job.states, job.components, c, into);
    team.sync();
  }

  // Puts row(place in a vector) back into the batch; the members may by now be in different
  // sectors.
  template <class Row>
  PASS void store(Row row, const Trajectory (&columns)[Team::kWidth]) const {
    for (int c = 0; c < job.components; ++c) {
      Complex<Real>* destinations[Team::kWidth];
      int rows = 0;
      for (int l = 0; l < count; ++l) {
        destinations[l] = static_cast<Complex<Real>*>(job.states) +
                          (members[l] * job.components + c) * job.component_rows;
        rows = larger(rows, dimension(sector_of(c, columns[l].sector)));
      }
      team.store([row, first = offset(c)](int r) { return row(first + r); }, rows, destinations,
                 count);
    }
  }

  STAGE void read(Trajectory (&columns)[Team::kWidth]) const {
    for (int l = 0; l < Team::kWidth; ++l) columns[l] = trajectory(job, members[l]);
  }

  // Only the given fields, so that a GPU need not hold the others in its registers.
  template <class... Field>
  STAGE void write(const Trajectory (&columns)[Team::kWidth], Field... fields) const {
    team.sync();
    if (team.leader()) {
      for (int l = 0; l < count; ++l) {
        Trajectory& stored = trajectory(job, members[l]);
        ((stored.*fields = columns[l].*fields), ...);
      }
    }
    team.sync();
  }
};

// into = operator `op` times a state of the tile's sector, for the whole team to read.
template <class Team>
PASS void apply_operator(const Tile<Team>& tile, int op, const Complex<typename Team::Pack>* state,
                         Complex<typename Team::Pack>* into) {
  tile.rows_of(op, tile.sector).multiply(tile.team, state, [&](int r, auto row) { into[r] = row; });
  tile.team.sync();
}

template <class Team>
STAGE typename Team::Pack squared_norm(const Team& team, const Complex<typename Team::Pack>* vector,
                                       int rows) {
  typename Team::Pack total[1] = {};
  for (int r = team.first(); r < rows; r += team.stride()) add_square(total[0], vector[r]);
  team.sum(total);
  return total[0];
}

}  // namespace gpuamea::GPUAMEA_TARGET

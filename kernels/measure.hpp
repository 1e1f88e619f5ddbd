// Measurements. Both kinds are overlaps of "probes": c_j|ket> for every mode j of a charge, then
// e_j c_j|ket> for its interacting modes, where e_j = sum_k U_jk (n_k - 1/2).
#pragma once
#include "gram.hpp"
#include "tile.hpp"

namespace gpuamea::GPUAMEA_TARGET {

STAGE int probe_count(const Job& job, int charge) {
  return job.charge_modes[charge] + job.potential_start[charge + 1] - job.potential_start[charge];
}

// Fills the tile's probes with `rows` rows from `start` on, for a ket in sector `source`.
template <class Team>
PASS void fill_probes(const Tile<Team>& tile, int charge, int source,
                      const Complex<typename Team::Pack>* ket, int start, int rows) {
  using Real = typename Team::Real;
  const Job& job = tile.job;
  const auto lowering = tile.rows_of(job.lowering[charge], source);
  const int modes = job.charge_modes[charge], stride = job.chunk_rows + 1;
  const int first_potential = job.potential_start[charge];
  const int potential_count = job.potential_start[charge + 1] - first_potential;
  const Real* potentials = static_cast<const Real*>(job.potentials) + start +
                           job.sector_start[tile.target(job.lowering[charge], source)];
  for (int r = tile.team.first(); r < rows; r += tile.team.stride()) {
    auto* probes = tile.probes() + r;
    for (int j = 0; j < modes; ++j) probes[j * stride] = Complex<typename Team::Pack>{};
    for (i64 e = lowering.row_start[start + r]; e < lowering.row_start[start + r + 1]; ++e) {
      const int code = lowering.codes[e];
      probes[code / 4 * stride] = lowering.source(e, ket) * lowering.values[code];
    }
    for (int k = 0; k < potential_count; ++k) {
      const int p = first_potential + k;
      probes[(modes + k) * stride] = probes[job.potential_probe[p] * stride] *
                                     potentials[p * job.sector_start[job.sectors] + r];
    }
  }
  tile.team.sync();
}

// <bra|operator|ket>, for a ket in the tile's sector.
template <class Team>
STAGE Complex<typename Team::Pack> matrix_element(const Tile<Team>& tile, int op,
                                                  const Complex<typename Team::Pack>* bra,
                                                  const Complex<typename Team::Pack>* ket) {
  const auto matrix = tile.rows_of(op, tile.sector);
  Complex<typename Team::Pack> total[1] = {};
  for (int r = tile.team.first(); r < matrix.rows; r += tile.team.stride()) {
    add_overlap(total[0], bra[r], matrix.times(r, ket));
  }
  tile.team.sum(total);
  return total[0];
}

// Adds one sample of a plain trajectory to its record: for each charge the Gram matrix of its
// probes (real parts on and above the diagonal, imaginary parts mirrored below), then the
// densities.
template <class Team>
PASS void measure_tile(const Tile<Team>& tile) {
  const Job& job = tile.job;
  const Team& team = tile.team;
  Trajectory columns[Team::kWidth];
  tile.read(columns);
  double* records[Team::kWidth];
  for (int l = 0; l < tile.count; ++l) {
    records[l] = record_of(job, tile.members[l], columns[l].next_sample++);
  }
  auto* state = tile.vector(0);
  tile.load(state);

  int written = 0;
  for (int charge = 0; charge < job.charges; ++charge) {
    const int count = probe_count(job, charge);
    const int rows = tile.rows_of(job.lowering[charge], tile.sector).rows;
    clear(team, tile.sums(), count * count);
    for (int start = 0; start < rows; start += job.chunk_rows) {
      const int chunk = smaller(int(job.chunk_rows), rows - start);
      fill_probes(tile, charge, tile.sector, state, start, chunk);
      add_gram(team, tile.probes(), job.chunk_rows + 1, count, chunk, tile.sums());
    }
    for (int k = team.first(); k < count * count; k += team.stride()) {
      const int i = k / count, j = k % count;
      const auto value = i <= j ? tile.sums()[k].re : tile.sums()[j * count + i].im;
      for (int l = 0; l < tile.count; ++l) records[l][written + k] += lane(value, l);
    }
    team.sync();
    written += count * count;
  }
  for (int k = 0; k < job.densities; ++k) {
    const auto value = matrix_element(tile, job.density_operator[k], state, state).re;
    for (int l = 0; team.leader() && l < tile.count; ++l) records[l][written + k] += lane(value, l);
  }
  tile.write(columns);
}

// sums[p] += <bra|probe p of ket>
template <class Team>
STAGE void add_probe_overlaps(const Tile<Team>& tile, int charge, int bra_component,
                              int ket_component, const Complex<typename Team::Pack>* state) {
  const Job& job = tile.job;
  const Team& team = tile.team;
  const int source = tile.sector_of(ket_component);
  const int rows = tile.rows_of(job.lowering[charge], source).rows;
  for (int start = 0; start < rows; start += job.chunk_rows) {
    const int chunk = smaller(int(job.chunk_rows), rows - start);
    fill_probes(tile, charge, source, state + tile.offset(ket_component), start, chunk);
    const auto* bra = state + tile.offset(bra_component) + start;
    for (int p = 0; p < probe_count(job, charge); ++p) {
      const auto* probe = tile.probes() + p * (job.chunk_rows + 1);
      Complex<typename Team::Pack> total[1] = {};
      for (int r = team.first(); r < chunk; r += team.stride())
        add_overlap(total[0], bra[r], probe[r]);
      team.sum(total);
      if (team.leader()) tile.sums()[p] = tile.sums()[p] + total[0];
    }
  }
}

// Adds one sample of a multi-state (psi, phi_1, ...) to the records of the columns that are `due`.
// Each phi gives most_probes complex numbers: <psi|probes of phi> if it has a particle more than
// psi, <phi|probes of psi> if it has one less, and else <psi|densities|phi>.
template <class Team>
STAGE void measure_correlations(const Tile<Team>& tile, typename Team::Mask due,
                                const Complex<typename Team::Pack>* state,
                                const Trajectory (&columns)[Team::kWidth]) {
  const Job& job = tile.job;
  const Team& team = tile.team;
  for (int c = 1; c < job.components; ++c) {
    const int shift = job.component_shift[c], charge = job.component_charge[c];
    clear(team, tile.sums(), job.most_probes);
    if (shift != 0) add_probe_overlaps(tile, charge, shift > 0 ? 0 : c, shift > 0 ? c : 0, state);
    for (int k = 0; shift == 0 && k < job.densities; ++k) {
      const auto value =
          matrix_element(tile, job.density_operator[k], state, state + tile.offset(c));
      if (team.leader()) tile.sums()[k] = value;
    }
    team.sync();
    for (int l = 0; l < tile.count; ++l) {
      if (!lane(due, l)) continue;
      double* record =
          record_of(job, tile.members[l], columns[l].next_sample) + 2 * (c - 1) * job.most_probes;
      for (int p = team.first(); p < job.most_probes; p += team.stride()) {
        record[2 * p] += columns[l].weight * lane(tile.sums()[p].re, l);
        record[2 * p + 1] += columns[l].weight * lane(tile.sums()[p].im, l);
      }
    }
    team.sync();
  }
}

}  // namespace gpuamea::GPUAMEA_TARGET

// Measurements, of a plain trajectory and of a multi-state. Both are sums over probes.
#pragma once
#include "probes.hpp"
#include "products.hpp"

namespace gpuamea::GPUAMEA_TARGET {

// <bra|operator|ket>, for a ket in the sector `source`.
template <class Team>
PASS Complex<typename Team::Pack> matrix_element(const Tile<Team>& tile, int op, int source,
                                                 const Complex<typename Team::Pack>* bra,
                                                 const Complex<typename Team::Pack>* ket) {
  Complex<typename Team::Pack> total[1] = {};
  tile.rows_of(op, source).multiply(tile.team, ket, [&](int r, auto row) {
    add_overlap(total[0], bra[r], row);
  });
  tile.team.sum(total);
  return total[0];
}

// The exchange terms of H_U add f_j = [c_j, H_exchange] to each weighted probe. This adds its
// overlaps with the plain probes to the Gram matrices in the records. The overlaps of two weighted
// probes lack it; nothing reads them.
template <class Team>
STAGE void measure_exchange(const Tile<Team>& tile, const Complex<typename Team::Pack>* state,
                            double* const (&records)[Team::kWidth]) {
  const Job& job = tile.job;
  const Team& team = tile.team;
  int place = 0;
  for (int charge = 0; charge < job.charges; ++charge) {
    const int modes = job.charge_modes[charge], count = probe_count(job, charge);
    ROLLED for (int weighted = modes; weighted < count; ++weighted) {
      const int op = job.exchange_operator[job.potential_start[charge] + weighted - modes];
      if (op < 0) continue;
      team.sync();
      apply_operator(tile, op, state, tile.vector(1));
      clear(team.own_part(), tile.sums(), count);
      Probes<Team>(tile, charge, tile.sector, state).add_overlaps_with(tile.vector(1), tile.sums());
      ROLLED for (int p = team.first(); p < modes; p += team.stride()) {
        for (int l = 0; l < tile.count; ++l) {
          records[l][place + p * count + weighted] += lane(tile.sums()[p].re, l);
          records[l][place + weighted * count + p] -= lane(tile.sums()[p].im, l);
        }
      }
    }
    place += count * count;
  }
}

// Adds one sample of a plain trajectory to its record: for each charge the Gram matrix of its
// probes (real parts on and above the diagonal, imaginary parts mirrored below), then the
// densities, then the two-body controls.
template <class Team>
STAGE void measure_tile(const Tile<Team>& tile) {
  const Job& job = tile.job;
  const Team &team = tile.team, part = team.own_part();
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
    clear(part, tile.sums(), count * count);
    Probes<Team>(tile, charge, tile.sector, state).add_mutual_overlaps(tile.sums());
    for (int k = team.first(); k < count * count; k += team.stride()) {
      const int i = k / count, j = k % count;
      const auto value = i <= j ? tile.sums()[k].re : tile.sums()[j * count + i].im;
      for (int l = 0; l < tile.count; ++l) records[l][written + k] += lane(value, l);
    }
    part.sync();
    written += count * count;
  }
  for (int k = 0; k < job.densities; ++k) {
    const auto value = matrix_element(tile, job.density_operator[k], tile.sector, state, state).re;
    for (int l = 0; team.leader() && l < tile.count; ++l) records[l][written + k] += lane(value, l);
  }
  const auto samples = by_lane<Team>([&](int l) {
    return l < tile.count && columns[l].next_sample > job.first_controlled_sample;
  });
  if (job.controls > 0 && any(samples > 0))
    measure_controls(tile, state, samples > 0, records, written + job.densities);
  if (job.exchange_operator) measure_exchange(tile, state, records);
  tile.write(columns, &Trajectory::next_sample);
}

// Adds <bra|f_j|ket> to the sums of a charge's weighted probes.
template <class Team>
STAGE void add_exchange_elements(const Tile<Team>& tile, int charge, int source,
                                 const Complex<typename Team::Pack>* bra,
                                 const Complex<typename Team::Pack>* ket) {
  const Job& job = tile.job;
  ROLLED for (int k = job.potential_start[charge]; k < job.potential_start[charge + 1]; ++k) {
    if (job.exchange_operator[k] < 0) continue;
    const auto value = matrix_element(tile, job.exchange_operator[k], source, bra, ket);
    auto& sum = tile.sums()[job.charge_modes[charge] + k - job.potential_start[charge]];
    if (tile.team.own_part().leader()) sum = sum + value;
  }
}

// Adds one sample of a multi-state (psi, phi_1, ...) to the records of the columns that are `due`.
// Each phi gives most_probes complex numbers: <psi|probes of phi> if it has a particle more than
// psi, <phi|probes of psi> if it has one less, and else <psi|densities|phi>. The weighted probes
// include their exchange terms. The second commutators follow, in the same way as the probes.
template <class Team>
STAGE void measure_correlations(const Tile<Team>& tile, typename Team::Mask due,
                                const Complex<typename Team::Pack>* state,
                                const Trajectory (&columns)[Team::kWidth]) {
  const Job& job = tile.job;
  const Team &team = tile.team, part = team.own_part();
  const int width = job.most_probes + job.commutators;
  for (int c = 1; c < job.components; ++c) {
    const int shift = job.component_shift[c], charge = job.component_charge[c];
    clear(part, tile.sums(), width);
    if (shift != 0) {
      const int bra = shift > 0 ? 0 : c, ket = shift > 0 ? c : 0;
      const Probes<Team> probes(tile, charge, tile.sector_of(ket), state + tile.offset(ket));
      probes.add_overlaps_with(state + tile.offset(bra), tile.sums());
      if (job.exchange_operator) {
        add_exchange_elements(tile, charge, tile.sector_of(ket), state + tile.offset(bra),
                              state + tile.offset(ket));
      }
      for (int k = 0; k < job.commutators; ++k) {
        const int op = job.commutator_operator[charge * job.commutators + k];
        if (op < 0) continue;
        const auto value = matrix_element(tile, op, tile.sector_of(ket), state + tile.offset(bra),
                                          state + tile.offset(ket));
        if (part.leader()) tile.sums()[job.most_probes + k] = value;
      }
    }
    for (int k = 0; shift == 0 && k < job.densities; ++k) {
      const int op = job.density_operator[(c - 1) * job.density_stride + k];
      const auto value = matrix_element(tile, op, tile.sector, state, state + tile.offset(c));
      if (part.leader()) tile.sums()[k] = value;
    }
    part.sync();
    for (int l = 0; l < tile.count; ++l) {
      if (!lane(due, l)) continue;
      double* record =
          record_of(job, tile.members[l], columns[l].next_sample) + 2 * (c - 1) * width;
      for (int p = team.first(); p < width; p += team.stride()) {
        record[2 * p] += columns[l].weight * lane(tile.sums()[p].re, l);
        record[2 * p + 1] += columns[l].weight * lane(tile.sums()[p].im, l);
      }
    }
    team.sync();
  }
}

}  // namespace gpuamea::GPUAMEA_TARGET

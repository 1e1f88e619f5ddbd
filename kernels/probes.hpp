// Sums over "probes": c_j|ket> for every mode j of a charge, then e_j c_j|ket> for its interacting
// modes, where e_j = sum_k U_jk (n_k - 1/2). In any row, half of them are zero. A CPU skips those;
// a GPU fills a chunk of shared memory with all, so that its threads can take a sum each.
#pragma once
#include "gram.hpp"
#include "tile.hpp"

namespace gpuamea::GPUAMEA_TARGET {

constexpr int kMaxProbes = 52;

STAGE int probe_count(const Job& job, int charge) {
  return job.charge_modes[charge] + job.potential_start[charge + 1] - job.potential_start[charge];
}

template <class Team>
struct Probes {
  using Real = typename Team::Real;
  using Amplitude = Complex<typename Team::Pack>;

  const Tile<Team>& tile;
  const Amplitude* ket;
  SparseRows<Team> lowering;
  int modes, count;
  u32 interacting = 0;     // a bit for each such mode
  const Real* potentials;  // of the first of them
  i64 states;

  STAGE Probes(const Tile<Team>& tile, int charge, int source, const Amplitude* ket)
      : tile(tile), ket(ket), lowering(tile.rows_of(tile.job.lowering[charge], source)) {
    const Job& job = tile.job;
    const int first = job.potential_start[charge];
    modes = job.charge_modes[charge];
    count = probe_count(job, charge);
    states = job.sector_start[job.sectors];
    potentials = static_cast<const Real*>(job.potentials) + first * states +
                 job.sector_start[larger(tile.target(job.lowering[charge], source), 0)];
    for (int k = 0; k < count - modes && !job.skips_potentials; ++k)
      interacting |= 1u << job.potential_probe[first + k];
  }

  // Calls plain(p, amplitude) for the c_j|ket> of a row that are not zero, and weighted(...) for
  // the e_j c_j|ket>, each in ascending order.
  template <class Plain, class Weighted>
  INLINED void visit(int row, Plain plain, Weighted weighted) const {
    lowering.for_entries(row, [&](u32 entry) {
      const unsigned code = lowering.code(entry), j = code / 4 - 1;
      const Amplitude amplitude = lowering.source(entry, ket) * (code & 2 ? Real(-1) : Real(1));
      plain(j, amplitude);
      if (interacting >> j & 1) {
        const int k = bit_count(interacting & ((1u << j) - 1));
        weighted(modes + k, amplitude * constant(potentials + k * states + row));
      }
    });
  }

  STAGE Amplitude* staged(int p) const { return tile.probes() + p * (tile.job.chunk_rows + 1); }

  // Fills the scratch with each chunk of this part of the team, and calls use(start, rows).
  template <class Use>
  STAGE void for_chunks(Use use) const {
    const Team part = tile.team.own_part();
    const int chunk = tile.job.chunk_rows, step = tile.team.parts() * chunk;
    for (int start = tile.team.part() * chunk; start < lowering.rows; start += step) {
      const int rows = smaller(chunk, lowering.rows - start);
      for (int r = part.first(); r < rows; r += part.stride()) {
        const auto keep = [&](int p, Amplitude amplitude) { staged(p)[r] = amplitude; };
        for (int p = 0; p < count; ++p) keep(p, Amplitude{});
        visit(start + r, keep, keep);
      }
      part.sync();
      use(start, rows);
    }
  }

  // gram[p * count + q] += <probe p|probe q>, for p <= q.
  PASS void add_mutual_overlaps(Amplitude* __restrict__ gram) const {
    if constexpr (Team::kHasSharedMemory) {
      for_chunks([&](int, int rows) {
        add_gram(tile.team.own_part(), staged(0), tile.job.chunk_rows + 1, count, rows, gram);
      });
    } else {
      for (int row = 0; row < lowering.rows; ++row) add_row(row, gram);
    }
    tile.team.combine(gram, count * count);
  }

  // sums[p] += <bra|probe p>
  PASS void add_overlaps_with(const Amplitude* bra, Amplitude* __restrict__ sums) const {
    if constexpr (Team::kHasSharedMemory) {
      for_chunks([&](int start, int rows) {
        add_overlaps(
            tile.team.own_part(), count, rows, [&](int) { return bra + start; },
            [&](int p) { return staged(p); }, sums);
      });
    } else {
      add_by_code(bra, sums);
    }
    tile.team.combine(sums, count);
  }

 private:
  // Each code has a sum of its own, so that neither a sign nor padding needs a branch.
  INLINED void add_by_code(const Amplitude* bra, Amplitude* __restrict__ sums) const {
    constexpr int kMostCodes = 2 * (kMaxProbes / 2 + 1);
    Amplitude plain[kMostCodes], weighted[kMostCodes];
    const Real* potential[kMostCodes];
    for (int k = 0; k < 2 * (modes + 1); ++k) {
      const int j = k / 2 - 1;
      const bool acts = j >= 0 && interacting >> j & 1;
      potential[k] =
          acts ? potentials + bit_count(interacting & ((1u << j) - 1)) * states : nullptr;
      plain[k].re = plain[k].im = weighted[k].re = weighted[k].im = typename Team::Pack{};
    }
    const SparseRows<Team> rows = lowering;
    for (int row = 0; row < rows.rows; ++row) {
      const auto re = bra[row].re, im = bra[row].im;
      for (i64 place = rows.first(row), last = rows.end(row); place < last; place += Team::kSlice) {
        const u32 entry = rows.entries[place], k = rows.code(entry) / 2;
        const Amplitude& amplitude = rows.source(entry, ket);
        const auto real = re * amplitude.re + im * amplitude.im;
        const auto imaginary = re * amplitude.im - im * amplitude.re;
        plain[k].re += real;
        plain[k].im += imaginary;
        if (potential[k]) {
          weighted[k].re += real * potential[k][row];
          weighted[k].im += imaginary * potential[k][row];
        }
      }
    }
    for (int j = 0, p = modes; j < modes; ++j) {
      sums[j] = sums[j] + (plain[2 * j + 2] - plain[2 * j + 3]);
      if (!(interacting >> j & 1)) continue;
      sums[p] = sums[p] + (weighted[2 * j + 2] - weighted[2 * j + 3]);
      ++p;
    }
  }

  INLINED void add_row(int row, Amplitude* __restrict__ gram) const {
    // The weighted probes are listed from the middle on, and then moved up to the plain ones.
    Amplitude amplitudes[kMaxProbes];
    i64 places[kMaxProbes];
    int length = 0, weighted = kMaxProbes / 2;
    const auto list = [&](int& end, int p, Amplitude amplitude) {
      amplitudes[end] = amplitude;
      places[end++] = p;
    };
    visit(
        row, [&](int p, Amplitude a) { list(length, p, a); },
        [&](int p, Amplitude a) { list(weighted, p, a); });
    for (int k = kMaxProbes / 2; k < weighted; ++k) list(length, places[k], amplitudes[k]);
    for (int a = 0; a < length; ++a) {
      const Amplitude bra = amplitudes[a];
      Amplitude* const sums = gram + places[a] * count;
      add_square(sums[places[a]].re, bra);
      for (int b = a + 1; b < length; ++b) add_overlap(sums[places[b]], bra, amplitudes[b]);
    }
  }
};

}  // namespace gpuamea::GPUAMEA_TARGET

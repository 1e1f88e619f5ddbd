// Time evolution inside the Krylov space, and the way back out of it.
// Coefficients are kept without the factor exp(-i a_0 t), which all components share.
#pragma once
#include "arnoldi.hpp"

namespace gpuamea::GPUAMEA_TARGET {

template <class Pack>
struct KrylovSpace {
  Recurrence<Pack> recurrence;
  Complex<Pack> gram[(kMaxKrylov + 1) * (kMaxKrylov + 1)];  // <u_i|u_j>
  Complex<Pack> at_end[kMaxKrylov + 1];                     // coefficients where the step ends
  Complex<Pack> at_sample[kMaxKrylov + 1];                  // and at a sampling time on the way
  Complex<Pack> scratch[2][kMaxKrylov + 1];
  Pack spread;      // bounds the norm of T - a_0
  Pack negligible;  // errors of the work within the space, far below those of the space itself

  STAGE int vectors() const { return recurrence.products + 1; }

  // Row i of (T - a_0) y.
  STAGE Complex<Pack> generator(int i, const Complex<Pack>* y) const {
    Complex<Pack> sum{};
    if (i > 0) sum = y[i - 1] * recurrence.coupling[i];
    add_product(sum, recurrence.diagonal[i] - recurrence.diagonal[0], y[i]);
    const Complex<Pack> above = i + 1 < vectors() ? y[i + 1] : Complex<Pack>{};
    sum.re += above.re * recurrence.coupling[i + 1];
    sum.im += above.im * recurrence.coupling[i + 1];
    return sum;
  }
};

// The overlaps of the first `count` vectors of the basis, over this part's chunks of a component.
// Those of a vector with itself and its neighbours are left out: the recurrence has found them.
// With shared memory, each chunk is brought there first, so that no row is read twice.
template <class Team>
STAGE void add_basis_gram(const Tile<Team>& tile, int component, int count,
                          Complex<typename Team::Pack>* gram) {
  const Job& job = tile.job;
  const Team team = tile.team.own_part();
  const int rows = tile.dimension(tile.sector_of(component));
  const int room = (int(job.scratch_rows) / count - 1) / Team::kSlice * Team::kSlice;
  const int chunk = Team::kHasSharedMemory ? room : int(job.chunk_rows);
  for (int start = tile.team.part() * chunk; start < rows; start += tile.team.parts() * chunk) {
    const auto* vectors = tile.vector(0) + tile.offset(component) + start;
    const int length = smaller(chunk, rows - start);
    if constexpr (Team::kHasSharedMemory) {
      for (int j = 0; j < count; ++j) {
        for (int r = team.first(); r < length; r += team.stride()) {
          tile.scratch[j * (chunk + 1) + r] = vectors[j * job.vector_stride + r];
        }
      }
      team.sync();
      add_far_gram(team, tile.scratch, chunk + 1, count, length, gram);
    } else {
      add_far_gram(team, vectors, job.vector_stride, count, length, gram);
    }
  }
}

// Completes the space once the basis is built: its Gram matrix, and the bound on T.
template <class Team>
PASS void close_space(const Tile<Team>& tile, KrylovSpace<typename Team::Pack>& space) {
  using Pack = typename Team::Pack;
  const Team team = tile.team.own_part();
  const Recurrence<Pack>& recurrence = space.recurrence;
  const int count = space.vectors();
  clear(team, space.gram, count * count);
  for (int c = 0; c < tile.job.components && count > 2; ++c)
    add_basis_gram(tile, c, count, space.gram);
  tile.team.combine(space.gram, count * count);
  for (int i = team.first(); i < count; i += team.stride()) {
    for (int j = i; j < count; ++j) {
      Complex<Pack> entry = j == i + 1 ? recurrence.overlap[i] : space.gram[i * count + j];
      if (j == i) entry = {recurrence.square[i], Pack{}};
      entry = entry * recurrence.scale[i] * recurrence.scale[j];
      space.gram[j * count + i] = {entry.re, -entry.im};
      space.gram[i * count + j] = entry;
    }
  }
  if (team.leader()) {
    Pack spread{};
    for (int i = 0; i < count; ++i) {
      const Complex<Pack> offset = recurrence.diagonal[i] - recurrence.diagonal[0];
      const Pack row = magnitude(offset.re) + magnitude(offset.im) + recurrence.coupling[i] +
                       recurrence.coupling[i + 1];
      spread = recurrence.size >= typename Team::Real(i) ? larger(spread, row) : spread;
    }
    space.spread = spread;
    const double rounding = sizeof(typename Team::Real) == 8 ? 1e-13 : 2e-6;
    space.negligible =
        Pack{} + typename Team::Real(larger(tile.job.krylov_tolerance / 100, rounding));
  }
  team.sync();
}

// Puts y back to the start of the step, in the columns where `mask` is set.
template <class Team>
STAGE void rewind(const Team& team, const KrylovSpace<typename Team::Pack>& space,
                  typename Team::Mask mask, Complex<typename Team::Pack>* y) {
  using Pack = typename Team::Pack;
  for (int i = team.first(); i < space.vectors(); i += team.stride()) {
    y[i] = select(mask, Complex<Pack>{Pack{} + typename Team::Real(i == 0), Pack{}}, y[i]);
  }
  team.sync();
}

// y <- exp(-i (T - a_0) time) y, by Taylor series over pieces short enough to lose no digits.
template <class Team>
PASS void propagate(const Team& team, KrylovSpace<typename Team::Pack>& space,
                    typename Team::Pack time, Complex<typename Team::Pack>* y) {
  using Pack = typename Team::Pack;
  using Real = typename Team::Real;
  const Pack negligible = space.negligible * Real(0.1);
  const Pack angle = magnitude(time) * space.spread;
  const Pack pieces = by_lane<Team>([&](int l) { return int(lane(angle, l) / 3) + 1; });
  for (int piece = 0; any(pieces > Real(piece)); ++piece) {
    const Pack length = pieces > Real(piece) ? time / pieces : Pack{};
    for (int i = team.first(); i < space.vectors(); i += team.stride()) space.scratch[0][i] = y[i];
    team.sync();
    Pack bound = magnitude(length) * space.spread;  // of the next term
    for (int order = 1; any(bound > negligible); ++order) {
      const Pack factor = bound > negligible ? length * (Real(1) / order) : Pack{};
      for (int i = team.first(); i < space.vectors(); i += team.stride()) {
        const Complex<Pack> product = space.generator(i, space.scratch[(order - 1) & 1]);
        const Complex<Pack> term{product.im * factor, -product.re * factor};
        space.scratch[order & 1][i] = term;
        y[i] = y[i] + term;
      }
      team.sync();
      bound *= magnitude(factor) * space.spread * (Real(order) / (order + 1));
    }
  }
}

template <class Pack>
struct Norm {
  Pack square, slope;  // y† G y and its time derivative
};

template <class Team>
STAGE Norm<typename Team::Pack> norm_of(const Team& team,
                                        const KrylovSpace<typename Team::Pack>& space,
                                        const Complex<typename Team::Pack>* y) {
  using Pack = typename Team::Pack;
  const int count = space.vectors();
  Complex<Pack> totals[2] = {};
  for (int i = team.first(); i < count; i += team.stride()) {
    Complex<Pack> dual{};
    for (int j = 0; j < count; ++j) add_product(dual, space.gram[i * count + j], y[j]);
    add_overlap(totals[0], dual, y[i]);
    add_overlap(totals[1], dual, space.generator(i, y));
  }
  team.sum(totals);
  return {totals[0].re, totals[1].im + totals[1].im};
}

// Writes the normalised state with coefficients y. `into` may be vector 0.
template <class Team>
PASS void form_state(const Tile<Team>& tile, KrylovSpace<typename Team::Pack>& space,
                     const Complex<typename Team::Pack>* y, Complex<typename Team::Pack>* into) {
  using Pack = typename Team::Pack;
  const Team &team = tile.team, part = team.own_part();
  const int count = space.vectors();
  const Pack normalisation = inverse_root<Team>(norm_of(part, space, y).square);
  Complex<Pack>* factors = space.scratch[0];
  for (int j = part.first(); j < count; j += part.stride()) {
    factors[j] = y[j] * (space.recurrence.scale[j] * normalisation);
  }
  part.sync();
  const i64 stride = tile.job.vector_stride;
  for (int c = 0; c < tile.job.components; ++c) {
    const Complex<Pack>* basis = tile.vector(0) + tile.offset(c);
    Complex<Pack>* state = into + tile.offset(c);
    const int rows = tile.dimension(tile.sector_of(c));
    for (int r = team.first(); r < rows; r += team.stride()) {
      Complex<Pack> amplitude{};
      IN_PAIRS for (int j = 0; j < count; ++j) {
        prefetch(basis + j * stride + r + kRowsAhead);
        add_product(amplitude, factors[j], basis[j * stride + r]);
      }
      state[r] = amplitude;
    }
  }
  team.sync();
}

}  // namespace gpuamea::GPUAMEA_TARGET

// Arnoldi's process with a short recurrence, for every column of a tile:
//
//   b_{j+1} u_{j+1} = (H_eff - a_j) u_j - b_j u_{j-1},      psi(t) = sum_j [exp(-i T t)]_{j0} u_j
//
// where T is tridiagonal in (b, a, b). The u_j have unit length but are only nearly orthogonal;
// norms come from their Gram matrix, so that costs no accuracy. With Im a_j <= 0 both T and H_eff
// generate contractions, and the error after m products is of the order of
//
//   b_1 ... b_m t^m / m!
//
// A breakdown (b = 0) makes that zero. A sector with fewer than m states needs no special case.
#pragma once
#include "gram.hpp"
#include "tile.hpp"

namespace gpuamea::GPUAMEA_TARGET {

// A new vector is orthogonalised in a second pass if its squared overlap with the last exceeds
// this. With 0.3 the IRLM needs 1% more products than with 0.1, and with 1 it needs 45% more.
constexpr double kSkewLimit = 0.2;

// The small matrices of a step. On a GPU they live in shared memory.
template <class Pack>
struct Recurrence {
  Complex<Pack> diagonal[kMaxKrylov + 1];  // a_j
  Pack coupling[kMaxKrylov + 2];           // b_j; zero at both ends and past a column's size
  Pack scale[kMaxKrylov + 1];              // u_j = scale[j] * (stored vector j)
  Pack square[kMaxKrylov + 1];             // of the norm of stored vector j
  Complex<Pack> overlap[kMaxKrylov];       // <stored vector j|stored vector j + 1>
  Pack aim;                                // the time that the error estimate refers to
  Pack error;
  Pack size;     // products that each column has used
  Pack growing;  // 1 until a column's error estimate allows its step
  int products;  // the largest size in the tile
};

template <class Team>
STAGE void begin_arnoldi(const Tile<Team>& tile, Recurrence<typename Team::Pack>& recurrence) {
  using Pack = typename Team::Pack;
  using Real = typename Team::Real;
  if (tile.team.own_part().leader()) {
    const auto mean = static_cast<const Complex<Real>*>(tile.job.sector_mean)[tile.sector];
    recurrence.diagonal[0] = {Pack{} + mean.re, Pack{} + mean.im};
    recurrence.coupling[0] = recurrence.size = Pack{};
    recurrence.scale[0] = recurrence.error = recurrence.growing = Pack{} + 1;
    recurrence.products = 0;
  }
  tile.load(tile.vector(0));
}

// How long a column expects to go on: to its jump, or to its horizon if that comes first.
template <class Team>
STAGE typename Team::Pack expected_step(const Tile<Team>& tile, typename Team::Pack decay_rate) {
  return by_lane<Team>([&](int l) {
    const Trajectory& column = trajectory(tile.job, tile.members[l]);
    const double left = horizon(tile.job, column) - column.time;
    const double decay = kOvershoot * column.jump_threshold, rate = lane(decay_rate, l);
    return rate * left > decay ? decay / rate : left;
  });
}

// Writes vector j + 1 = (H_eff - a_j) u_j - b_j u_{j-1} in one pass, and returns its overlap with
// vector j, its squared norm and, for j = 0, that of the state. `off_diagonal(component, vector,
// use)` calls use(row, amplitude) with the rows of the off-diagonal part of the product.
template <class Team, class Product>
PASS void apply_recurrence(const Tile<Team>& tile,
                           const Recurrence<typename Team::Pack>& recurrence, int j,
                           Product off_diagonal, Complex<typename Team::Pack> (&totals)[2]) {
  using Pack = typename Team::Pack;
  using Real = typename Team::Real;
  const int before = j > 0 ? j - 1 : 0;
  const Complex<Pack> shift = recurrence.diagonal[j];
  const Pack forward = recurrence.growing * recurrence.scale[j];
  const Pack backward = recurrence.growing * recurrence.coupling[j] * recurrence.scale[before];
  Complex<Pack> overlap{};
  Pack square{}, first_square{};
  for (int c = 0; c < tile.job.components; ++c) {
    const int sector = tile.sector_of(c);
    if (sector < 0) continue;
    const Real* diagonal =
        static_cast<const Real*>(tile.job.diagonal) + 2 * tile.job.sector_start[sector];
    const Complex<Pack>* previous = tile.vector(before) + tile.offset(c);
    const Complex<Pack>* current = tile.vector(j) + tile.offset(c);
    Complex<Pack>* next = tile.vector(j + 1) + tile.offset(c);
    off_diagonal(c, current, [&](int r, Complex<Pack> product) {
      prefetch(next + r + kRowsAhead);
      prefetch(previous + r + kRowsAhead);
      const Complex<Pack> own = current[r];
      const auto level = constant_pair<Complex<Real>>(diagonal + 2 * r);
      add_product(product, Complex<Pack>{level.re - shift.re, level.im - shift.im}, own);
      product = product * forward;
      if (j > 0) {
        product = product - previous[r] * backward;
      } else {
        add_square(first_square, own);
      }
      next[r] = product;
      add_overlap(overlap, own, product);
      add_square(square, product);
    });
  }
  totals[0] = overlap;
  totals[1] = {square, first_square};
  tile.team.sum(totals);
}

// Adds factor * (vector j) to vector j + 1, and returns the new squared norm.
template <class Team>
PASS typename Team::Pack orthogonalise(const Tile<Team>& tile, int j,
                                       Complex<typename Team::Pack> factor) {
  using Pack = typename Team::Pack;
  Pack square[1] = {};
  for (int c = 0; c < tile.job.components; ++c) {
    const Complex<Pack>* current = tile.vector(j) + tile.offset(c);
    Complex<Pack>* next = tile.vector(j + 1) + tile.offset(c);
    const int rows = tile.dimension(tile.sector_of(c));
    for (int r = tile.team.first(); r < rows; r += tile.team.stride()) {
      prefetch(current + r + 4 * kRowsAhead);
      prefetch(next + r + 4 * kRowsAhead);
      Complex<Pack> amplitude = next[r];
      add_product(amplitude, factor, current[r]);
      next[r] = amplitude;
      add_square(square[0], amplitude);
    }
  }
  tile.team.sum(square);
  return square[0];
}

// Adds one vector to the columns that are still growing; in the others it is zero.
// The shift a_j is the last vector's Rayleigh quotient, unless that proves a poor guess.
template <class Team, class Product>
STAGE void extend_arnoldi(const Tile<Team>& tile, Recurrence<typename Team::Pack>& recurrence,
                          Product off_diagonal) {
  using Pack = typename Team::Pack;
  using Real = typename Team::Real;
  const int j = recurrence.products;
  Complex<Pack> totals[2];
  apply_recurrence(tile, recurrence, j, off_diagonal, totals);

  const Complex<Pack> guess = recurrence.diagonal[j];
  Complex<Pack> miss = totals[0] * recurrence.scale[j];
  miss.im = smaller(miss.im, -guess.im);
  const Complex<Pack> rayleigh = guess + miss;
  Pack square = totals[1].re, skew{};
  add_square(skew, miss);
  const auto skewed = skew > Real(kSkewLimit) * square;
  const Complex<Pack> factor = select(skewed, miss * -recurrence.scale[j], Complex<Pack>{});
  if (any(skewed)) {
    const Pack corrected = orthogonalise(tile, j, factor);
    square = skewed ? corrected : square;
  }

  tile.team.own_part().sync();
  if (tile.team.own_part().leader()) {
    const auto growing = recurrence.growing > 0;
    const Pack scale = inverse_root<Team>(square), coupling = square * scale;
    if (j == 0) recurrence.aim = expected_step(tile, Real(-2) * rayleigh.im);
    // No basis of this size reaches further, and aiming there could overflow the estimate.
    const Pack reach = Real(2 * kMaxKrylov) * scale;
    const auto far = growing & (coupling > 0) & (recurrence.aim > reach);
    for (int k = 0; k < j; ++k) recurrence.error *= far ? reach / recurrence.aim : Pack{} + 1;
    recurrence.aim = far ? reach : recurrence.aim;
    const Pack error = recurrence.error * coupling * recurrence.aim / Real(j + 1);
    if (j == 0) recurrence.square[0] = totals[1].im;
    recurrence.square[j + 1] = square;
    recurrence.overlap[j] = totals[0] + factor * recurrence.square[j];
    recurrence.diagonal[j] = select(skewed, rayleigh, guess);
    recurrence.diagonal[j + 1] = rayleigh;
    recurrence.scale[j + 1] = scale;
    recurrence.coupling[j + 1] = coupling;
    recurrence.coupling[j + 2] = Pack{};
    recurrence.error = growing ? error : recurrence.error;
    recurrence.size += recurrence.growing;
    const auto unfinished = recurrence.error > Real(tile.job.krylov_tolerance);
    recurrence.growing = unfinished ? recurrence.growing : Pack{};
    recurrence.products = j + 1;
  }
  tile.team.own_part().sync();
}

template <class Pack>
STAGE bool wants_more(const Job& job, const Recurrence<Pack>& recurrence) {
  return recurrence.products < job.krylov_size && any(recurrence.growing > 0);
}

}  // namespace gpuamea::GPUAMEA_TARGET

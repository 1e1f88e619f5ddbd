// The two-body control variates of a plain trajectory. Each is a sum of overlaps between
// "products": the state with no, one or two particles taken out, and perhaps weighted by their
// potentials. If H_U has exchange terms, the weighted products are taken from H_U|psi> instead.
//
// A product is zero in most rows. So a chunk of rows is staged with a mask for each product, and an
// overlap visits only the rows that both masks have.
#pragma once
#include "gram.hpp"
#include "tile.hpp"

namespace gpuamea::GPUAMEA_TARGET {

// The products that lead into one sector, and so can overlap. The plain ones come first.
template <class Team>
struct ProductSet {
  using Real = typename Team::Real;
  using Amplitude = Complex<typename Team::Pack>;

  const Tile<Team>& tile;
  const i32* products;  // as in job.hpp
  int plain, count, sector;

  STAGE ProductSet(const Tile<Team>& tile, int set)
      : tile(tile),
        products(tile.job.products + 4 * tile.job.product_start[set]),
        plain(tile.job.plain_products[set]),
        count(tile.job.product_start[set + 1] - tile.job.product_start[set]),
        sector(tile.job.product_sector[set * tile.job.sectors + tile.sector]) {}

  // overlaps[p * plain + q] = <product p|product q>, for a plain q, and for p <= q if both are.
  // Each part of the team has the sums over its own chunks. Any H_U|psi> is in the tile's vector 1.
  PASS void find_overlaps(const Amplitude* state) const {
    const Team part = tile.team.own_part();
    const int chunk = tile.job.product_rows, rows = tile.dimension(sector);
    clear(part, tile.overlaps, count * plain);
    for (int start = tile.team.part() * chunk; start < rows; start += tile.team.parts() * chunk) {
      stage(state, tile.job.sector_start[sector] + start, smaller(chunk, rows - start));
      part.sync();
      for (int p = part.first() / Team::kWarp; p < count; p += part.stride() / Team::kWarp)
        add_overlaps_of(p);
      part.sync();
    }
  }

 private:
  STAGE Amplitude* staged(int p) const { return tile.scratch + p * (tile.job.product_rows + 1); }
  STAGE u64* masks() const { return reinterpret_cast<u64*>(staged(count)); }

  // A warp takes a product, and its threads share the rows.
  INLINED void stage(const Amplitude* state, i64 first_state, int rows) const {
    const Job& job = tile.job;
    const Team part = tile.team.own_part();
    const i32* const bits = job.basis_states + first_state;
    const Real* const potentials = static_cast<const Real*>(job.potentials) + first_state;
    const i64 states = job.sector_start[job.sectors];
    for (int p = part.first() / Team::kWarp; p < count; p += part.stride() / Team::kWarp) {
      const i32 modes = products[4 * p], passed = products[4 * p + 1];
      const i32 first = products[4 * p + 2], second = products[4 * p + 3];
      const Amplitude* const source =
          p >= plain && job.interaction_operator ? tile.vector(1) : state;
      u64 mask = 0;
      for (int r = part.first() % Team::kWarp; r < rows; r += Team::kWarp)
        mask |= u64((constant(bits + r) & modes) == 0) << r;
      for (u64 left = mask; left; left &= left - 1) {
        const int r = lowest_bit(left), row = constant(bits + r);
        Real factor = 1 - 2 * (bit_count(row & passed) & 1);
        if (first >= 0) {
          const Real other = second >= 0 ? constant(potentials + second * states + r) : Real(0);
          factor *= constant(potentials + first * states + r) + other;
        }
        staged(p)[r] = source[constant(job.position + (row | modes))] * factor;
      }
      mask = part.union_in_warp(mask);
      if (part.first() % Team::kWarp == 0) masks()[p] = mask;
    }
  }

  INLINED void add_overlaps_of(int p) const {
    const u64 own = masks()[p];
    if (own == 0) return;
    const Amplitude *const bra = staged(p), *const kets = staged(0);
    const u64* const others = masks();
    const int stride = tile.job.product_rows + 1;
    Amplitude* const sums = tile.overlaps + p * plain;
    for (int q = (p < plain ? p : 0) + tile.team.first() % Team::kWarp; q < plain;
         q += Team::kWarp) {
      u64 shared = own & others[q];
      if (shared == 0) continue;
      const Amplitude* ket = kets + q * stride;
      Amplitude direct{}, crossed{};  // four independent sums
      for (; shared; shared &= shared - 1) {
        const Amplitude &a = bra[lowest_bit(shared)], &b = ket[lowest_bit(shared)];
        direct = {direct.re + a.re * b.re, direct.im + a.re * b.im};
        crossed = {crossed.re + a.im * b.im, crossed.im - a.im * b.re};
      }
      sums[q].re += direct.re + crossed.re;
      sums[q].im += direct.im + crossed.im;
    }
  }
};

// Re sum_k weights[k] overlaps[k], over the whole team.
template <class Team>
PASS typename Team::Pack weigh_overlaps(const Tile<Team>& tile, const typename Team::Real* weights,
                                        int count) {
  using Real = typename Team::Real;
  const Team part = tile.team.own_part();
  Complex<typename Team::Pack> total[1] = {};
  for (int k = part.first(); k < count; k += part.stride()) {
    const auto weight = constant_pair<Complex<Real>>(weights + 2 * k);
    total[0].re += tile.overlaps[k].re * weight.re;
    total[0].im += tile.overlaps[k].im * weight.im;
  }
  tile.team.sum(total);
  return total[0].re - total[0].im;
}

// Adds the controls to the records, from `place` on, in the lanes that are `due`.
template <class Team>
STAGE void measure_controls(const Tile<Team>& tile, const Complex<typename Team::Pack>* state,
                            typename Team::Mask due, double* const (&records)[Team::kWidth],
                            int place) {
  const Job& job = tile.job;
  const auto* weights = static_cast<const typename Team::Real*>(job.control_weights);
  if (job.interaction_operator)
    apply_operator(tile, job.interaction_operator, state, tile.vector(1));
  for (int set = 0; set < job.product_sets; ++set) {
    const ProductSet<Team> products(tile, set);
    const int count = products.count * products.plain;
    products.find_overlaps(state);
    for (int k = 0; k < job.controls; ++k, weights += 2 * count) {
      const auto value = weigh_overlaps(tile, weights, count);
      for (int l = 0; tile.team.leader() && l < tile.count; ++l) {
        if (lane(due, l)) records[l][place + k] += lane(value, l);
      }
    }
  }
}

}  // namespace gpuamea::GPUAMEA_TARGET

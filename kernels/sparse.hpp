// Sparse operators as sliced ELL: rows are taken Team::kSlice at a time, padded with zeros to one
// length, and stored side by side. A warp then reads whole lines, and a CPU has several independent
// sums under way.
//
// An entry is one word: its column above job.code_bits, and below them the place of its value in a
// table. Four entries come at once: one each of four rows on a CPU, four of one row on a GPU. If a
// word is too short to tell all terms apart, a slice has several bands, each with its own table.
#pragma once
#include "numbers.hpp"

namespace gpuamea::GPUAMEA_TARGET {

constexpr int binary_logarithm(u32 n) { return n > 1 ? 1 + binary_logarithm(n / 2) : 0; }

// The rows of one operator that lead into one sector.
template <class Team>
struct SparseRows {
  using Real = typename Team::Real;
  using Amplitude = Complex<typename Team::Pack>;
  static constexpr int kRows = Team::kRowsAtOnce, kRun = 4 / kRows;  // entries of a row that adjoin

  const i64* __restrict__ slice_start;
  const u32* __restrict__ entries;
  const Real* __restrict__ values;
  int rows, code_bits, bands;
  const Complex<Real>* nearby_values = nullptr;  // a copy in shared memory

  STAGE i64 first(unsigned row, int band = 0) const {
    return constant(slice_start + row / Team::kSlice * bands + band) + row % Team::kSlice * kRun;
  }
  STAGE i64 end(unsigned row, int band = 0) const {
    return constant(slice_start + row / Team::kSlice * bands + band + 1);
  }

  // In units of 8 bytes, which a CPU's addresses scale by for free.
  STAGE const Amplitude& source(u32 entry, const Amplitude* vector) const {
    constexpr u32 kWords = sizeof(Amplitude) / 8, kShift = binary_logarithm(kWords);
    const u32 words = entry >> (code_bits - kShift) & ~(kWords - 1);
    return *reinterpret_cast<const Amplitude*>(reinterpret_cast<const char*>(vector) +
                                               8 * i64(words));
  }
  STAGE u32 code(u32 entry) const { return entry & ((1u << code_bits) - 1); }

  STAGE Complex<Real> value(u32 code, int band = 0) const {
    const i64 table = i64(band) << code_bits;
    if (Team::kHasSharedMemory && nearby_values) return nearby_values[(table + code) / 2];
    return constant_pair<Complex<Real>>(values + table + code);
  }

  // Calls use(row, that row of the product) for the rows of this member of the team.
  template <class Use>
  INLINED void multiply(const Team& team, const Amplitude* vector, Use use) const {
    for (int row = team.first() * kRows; row < rows; row += team.stride() * kRows) {
      Amplitude products[kRows] = {};
      add_band(row, 0, vector, products);
      for (int band = 1; __builtin_expect(band < bands, 0); ++band)
        add_band(row, band, vector, products);
      UNROLLED for (int k = 0; k < kRows; ++k) {
        if (row + k < rows) use(row + k, products[k]);
      }
    }
  }

  // Calls use(entry) for those of one row, in the order of their terms, if all are in band 0.
  template <class Use>
  INLINED void for_entries(int row, Use use) const {
    for (i64 place = first(row), last = end(row); place < last; place += Team::kSlice * kRun) {
      u32 run[kRun];
      load_words(entries + place, run);
      UNROLLED for (int k = 0; k < kRun; ++k) {
        if (code(run[k]) != 0) use(run[k]);
      }
    }
  }

 private:
  INLINED void add_band(int row, int band, const Amplitude* vector,
                        Amplitude (&products)[kRows]) const {
    const u32 *place = entries + first(row, band), *last = entries + end(row, band);
    ROLLED for (; place < last; place += Team::kSlice * kRun) {
      u32 four[4];
      load_words(place, four);
      UNROLLED for (int k = 0; k < 4; ++k) {
        add_product(products[k / kRun], value(code(four[k]), band), source(four[k], vector));
      }
    }
  }
};

}  // namespace gpuamea::GPUAMEA_TARGET

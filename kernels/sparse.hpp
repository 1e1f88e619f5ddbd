// Sparse operators as sliced ELL: rows are taken Team::kSlice at a time, padded with zeros to one
// length, and stored entry by entry. A warp then reads whole lines, and a CPU has several
// independent sums under way.
#pragma once
#include "numbers.hpp"

namespace gpuamea::GPUAMEA_TARGET {

// The rows of one operator that lead into one sector. Columns and codes come ready scaled, so that
// a CPU needs no arithmetic on addresses.
template <class Team>
struct SparseRows {
  using Real = typename Team::Real;
  using Amplitude = Complex<typename Team::Pack>;

  const i64* __restrict__ slice_start;
  const i32* __restrict__ columns;
  const u16* __restrict__ codes;
  const Real* __restrict__ values;
  int rows;
  const Complex<Real>* nearby_values = nullptr;  // a copy in shared memory

  // The entries of a row are first(row), first(row) + kSlice, ... up to end(row).
  STAGE i64 first(unsigned row) const {
    return constant(slice_start + row / Team::kSlice) + row % Team::kSlice;
  }
  STAGE i64 end(unsigned row) const { return constant(slice_start + row / Team::kSlice + 1); }

  STAGE unsigned code(i64 entry) const { return constant(codes + entry); }

  STAGE Complex<Real> value(unsigned code) const {
    if (Team::kHasSharedMemory && nearby_values) return nearby_values[code / 2];
    return constant_pair<Complex<Real>>(values + code);
  }

  STAGE const Amplitude& source(i64 entry, const Amplitude* vector) const {
    return *reinterpret_cast<const Amplitude*>(reinterpret_cast<const char*>(vector) +
                                               8 * i64(constant(columns + entry)));
  }

  // Calls use(row, that row of the product) for the rows of this member of the team.
  template <class Use>
  INLINED void multiply(const Team& team, const Amplitude* vector, Use use) const {
    constexpr int kRows = Team::kRowsAtOnce;
    for (int row = team.first() * kRows; row < rows; row += team.stride() * kRows) {
      Amplitude products[kRows] = {};
      for (i64 entry = first(row), last = end(row); entry < last; entry += Team::kSlice) {
        UNROLLED for (int k = 0; k < kRows; ++k) {
          add_product(products[k], value(code(entry + k)), source(entry + k, vector));
        }
      }
      UNROLLED for (int k = 0; k < kRows; ++k) {
        if (row + k < rows) use(row + k, products[k]);
      }
    }
  }
};

}  // namespace gpuamea::GPUAMEA_TARGET

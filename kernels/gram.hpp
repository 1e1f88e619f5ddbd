// Overlaps of a set of vectors with each other, two by two so that the sums stay in registers.
#pragma once
#include "numbers.hpp"

namespace gpuamea::GPUAMEA_TARGET {

template <class Team>
STAGE void clear(const Team& team, Complex<typename Team::Pack>* values, int count) {
  for (int k = team.first(); k < count; k += team.stride())
    values[k] = Complex<typename Team::Pack>{};
  team.sync();
}

// Adds the overlaps of vectors (i, i + 1) with (j, j + 1). An odd last vector stands in for its
// missing partner, so that an entry's arithmetic does not depend on how many vectors there are.
template <bool kDiagonal, class Team>
STAGE void add_gram_block(const Team& team, const Complex<typename Team::Pack>* vectors, i64 stride,
                          int count, int rows, int i, int j, Complex<typename Team::Pack>* gram) {
  using Amplitude = Complex<typename Team::Pack>;
  const Amplitude *bra = vectors + i * stride, *next_bra = i + 1 < count ? bra + stride : bra;
  const Amplitude *ket = vectors + j * stride, *next_ket = j + 1 < count ? ket + stride : ket;
  Amplitude block[4] = {};
  for (int r = team.first(); r < rows; r += team.stride()) {
    const Amplitude a = bra[r], b = next_bra[r];
    if constexpr (kDiagonal) {
      add_square(block[0].re, a);
      add_overlap(block[1], a, b);
      add_square(block[3].re, b);
    } else {
      const Amplitude c = ket[r], d = next_ket[r];
      add_overlap(block[0], a, c);
      add_overlap(block[1], a, d);
      add_overlap(block[2], b, c);
      add_overlap(block[3], b, d);
    }
  }
  team.sum(block);
  if (!team.leader()) return;
  Amplitude* corner = gram + i * count + j;
  corner[0] = corner[0] + block[0];
  if (!kDiagonal) corner[count] = corner[count] + block[2];
  if (j + 1 < count) {
    corner[1] = corner[1] + block[1];
    corner[count + 1] = corner[count + 1] + block[3];
  }
}

// gram[i * count + j] += <vector i|vector j> over `rows` rows, for i <= j.
template <class Team>
PASS void add_gram(const Team& team, const Complex<typename Team::Pack>* vectors, i64 stride,
                   int count, int rows, Complex<typename Team::Pack>* gram) {
  for (int i = 0; i < count; i += 2) {
    add_gram_block<true>(team, vectors, stride, count, rows, i, i, gram);
    for (int j = i + 2; j < count; j += 2) {
      add_gram_block<false>(team, vectors, stride, count, rows, i, j, gram);
    }
  }
  team.sync();
}

}  // namespace gpuamea::GPUAMEA_TARGET

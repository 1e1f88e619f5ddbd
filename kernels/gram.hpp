// Overlaps of a chunk of vectors with each other. A CPU takes them two by two, so that the sums
// stay in registers; on a GPU each has a few threads of its own. The team here is one part of a
// team.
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
template <bool kDiagonal, class Amplitude>
STAGE void add_gram_block(const Amplitude* vectors, i64 stride, int count, int rows, int i, int j,
                          Amplitude* gram) {
  const Amplitude *bra = vectors + i * stride, *next_bra = i + 1 < count ? bra + stride : bra;
  const Amplitude *ket = vectors + j * stride, *next_ket = j + 1 < count ? ket + stride : ket;
  Amplitude block[4] = {};
  for (int r = 0; r < rows; ++r) {
    const Amplitude a = bra[r], b = next_bra[r];
    if constexpr (kDiagonal) {
      // Eight sums of one product each, which need not wait for one another.
      block[0] = {block[0].re + a.re * a.re, block[0].im + a.im * a.im};
      block[1] = {block[1].re + a.re * b.re, block[1].im + a.re * b.im};
      block[2] = {block[2].re + a.im * b.im, block[2].im - a.im * b.re};
      block[3] = {block[3].re + b.re * b.re, block[3].im + b.im * b.im};
    } else {
      const Amplitude c = ket[r], d = next_ket[r];
      add_overlap(block[0], a, c);
      add_overlap(block[1], a, d);
      add_overlap(block[2], b, c);
      add_overlap(block[3], b, d);
    }
  }
  if constexpr (kDiagonal) {
    block[0] = {block[0].re + block[0].im, Amplitude{}.im};
    block[1] = block[1] + block[2];
    block[3] = {block[3].re + block[3].im, Amplitude{}.im};
  }
  Amplitude* corner = gram + i * count + j;
  corner[0] = corner[0] + block[0];
  if (!kDiagonal) corner[count] = corner[count] + block[2];
  if (j + 1 < count) {
    corner[1] = corner[1] + block[1];
    corner[count + 1] = corner[count + 1] + block[3];
  }
}

// sums[k] += <bra(k)|ket(k)> for each k < count that has a bra, by a group of threads for each.
template <class Team, class Bra, class Ket>
STAGE void add_overlaps(const Team& team, int count, int rows, Bra bra, Ket ket,
                        Complex<typename Team::Pack>* sums) {
  int group = 1;
  while (group < Team::kSlice && 2 * group * count <= team.stride()) group *= 2;
  for (int first = 0; first < count; first += team.stride() / group) {
    const int k = first + team.first() / group, member = team.first() % group;
    const bool wanted = k < count && bra(k);
    Complex<typename Team::Pack> total{};
    if (wanted) {
      const auto *left = bra(k), *right = ket(k);
      for (int r = member; r < rows; r += group) add_overlap(total, left[r], right[r]);
    }
    total = {team.butterfly(total.re, group), team.butterfly(total.im, group)};
    if (wanted && member == 0) sums[k] = sums[k] + total;
  }
  team.sync();
}

// Adds the overlaps of kCount vectors from i on with vector j, each in four independent sums.
template <int kCount, class Amplitude>
STAGE void add_gram_column(const Amplitude* vectors, i64 stride, int count, int rows, int i, int j,
                           Amplitude* gram) {
  const Amplitude *bras = vectors + i * stride, *ket = vectors + j * stride;
  Amplitude direct[kCount] = {}, crossed[kCount] = {};
  for (int r = 0; r < rows; ++r) {
    const Amplitude b = ket[r];
    UNROLLED for (int k = 0; k < kCount; ++k) {
      const Amplitude a = bras[k * stride + r];
      direct[k] = {direct[k].re + a.re * b.re, direct[k].im + a.re * b.im};
      crossed[k] = {crossed[k].re + a.im * b.im, crossed[k].im - a.im * b.re};
    }
  }
  UNROLLED for (int k = 0; k < kCount; ++k) {
    gram[(i + k) * count + j] = gram[(i + k) * count + j] + (direct[k] + crossed[k]);
  }
}

// gram[i * count + j] += <vector i|vector j> over `rows` rows, for i <= j - 2.
template <class Team>
PASS void add_far_gram(const Team& team, const Complex<typename Team::Pack>* vectors, i64 stride,
                       int count, int rows, Complex<typename Team::Pack>* gram) {
  if constexpr (Team::kHasSharedMemory) {
    const auto bra = [=](int k) {
      return k / count <= k % count - 2 ? vectors + k / count * stride : nullptr;
    };
    add_overlaps(
        team, count * count, rows, bra, [=](int k) { return vectors + k % count * stride; }, gram);
  } else {
    for (int j = 2; j < count; ++j) {
      for (int i = 0; i < j - 1; i += 3) {
        const int left = j - 1 - i;
        if (left >= 3) add_gram_column<3>(vectors, stride, count, rows, i, j, gram);
        if (left == 2) add_gram_column<2>(vectors, stride, count, rows, i, j, gram);
        if (left == 1) add_gram_column<1>(vectors, stride, count, rows, i, j, gram);
      }
    }
  }
}

// The same for all i <= j.
template <class Team>
PASS void add_gram(const Team& team, const Complex<typename Team::Pack>* vectors, i64 stride,
                   int count, int rows, Complex<typename Team::Pack>* gram) {
  if constexpr (Team::kHasSharedMemory) {
    const auto bra = [=](int k) {
      return k / count <= k % count ? vectors + k / count * stride : nullptr;
    };
    add_overlaps(
        team, count * count, rows, bra, [=](int k) { return vectors + k % count * stride; }, gram);
  } else {
    for (int i = 0; i < count; i += 2) {
      add_gram_block<true>(vectors, stride, count, rows, i, i, gram);
      for (int j = i + 2; j < count; j += 2)
        add_gram_block<false>(vectors, stride, count, rows, i, j, gram);
    }
  }
}

}  // namespace gpuamea::GPUAMEA_TARGET

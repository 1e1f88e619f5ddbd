// What Krylov methods do with whole vectors, on one stretch of them. A GPU has cuBLAS for this.
// Complex numbers are pairs of neighbouring reals.
#pragma once
#include "ci_variant.hpp"
#include "lanes.hpp"

namespace gpuamea::GPUAMEA_TARGET {

template <class Real>
struct Stretch {
  using Team = Lanes<Real>;
  using Pack = typename Team::Pack;
  static constexpr int kWidth = Team::kWidth, kPacks = ci::kStretch / kWidth;

  i64 begin, length;  // in reals

  int packs() const { return int((length + kWidth - 1) / kWidth); }

  // Calls visit(pack number, reals in it). Only the last pack may be short.
  template <class Visit>
  INLINED void each(Visit visit) const {
    const int whole = int(length / kWidth);
#pragma GCC unroll 2
    for (int p = 0; p < whole; ++p) visit(p, kWidth);
    if (length % kWidth) visit(whole, int(length % kWidth));
  }

  const Real* of(const void* vectors, i64 size = 0, i64 number = 0) const {
    return static_cast<const Real*>(vectors) + number * size + begin;
  }

  Real* of(void* vectors, i64 size = 0, i64 number = 0) const {
    return static_cast<Real*>(vectors) + number * size + begin;
  }

  static INLINED Pack read(const Real* values, int p, int count) {
    Pack pack{};
    __builtin_memcpy(&pack, values + p * kWidth, count * sizeof(Real));
    return pack;
  }

  static INLINED void write(Real* values, int p, int count, Pack pack) {
    __builtin_memcpy(values + p * kWidth, &pack, count * sizeof(Real));
  }

  static INLINED double total(Pack pack) {
    double sum = 0;
    for (int l = 0; l < kWidth; ++l) sum += pack[l];
    return sum;
  }
};

// Four rows at a time keep four chains of additions going.
template <int kRows, bool kComplex, class Real>
INLINED void overlaps_of_rows(const Stretch<Real>& part, const ci::Rows& basis, i64 first,
                              const Real* vector, double* sums) {
  using Part = Stretch<Real>;
  typename Part::Pack re[kRows] = {}, im[kRows] = {};
  const Real* const rows = part.of(basis.values, basis.size, first);
  part.each([&](int p, int count) __attribute__((always_inline)) {
    const auto own = Part::read(vector, p, count), turned = Part::Team::times_i(own);
    UNROLLED
    for (int k = 0; k < kRows; ++k) {
      const auto row = Part::read(rows + k * basis.size, p, count);
      re[k] += row * own;
      if (kComplex) im[k] -= row * turned;
    }
  });
  UNROLLED
  for (int k = 0; k < kRows; ++k) {
    sums[2 * (first + k)] += Part::total(re[k]);
    if (kComplex) sums[2 * (first + k) + 1] += Part::total(im[k]);
  }
}

// sums[v][k] += conj(basis[k]) · vectors[v]; or only its real part.
template <bool kComplex, class Real>
PASS void add_overlaps(const Stretch<Real> part, const ci::Rows basis, const ci::Rows vectors,
                       double* sums) {
  for (i64 k = 0; k < basis.count;) {
    const bool four = k + 4 <= basis.count;
    for (i64 v = 0; v < vectors.count; ++v) {
      const Real* const vector = part.of(vectors.values, vectors.size, v);
      double* const own = sums + 2 * v * basis.count;
      if (four) overlaps_of_rows<4, kComplex>(part, basis, k, vector, own);
      if (!four) overlaps_of_rows<1, kComplex>(part, basis, k, vector, own);
    }
    k += four ? 4 : 1;
  }
}

template <int kRows, bool kComplex, class Real>
INLINED void add_rows(const Stretch<Real>& part, const ci::Rows& basis, i64 first,
                      const double* weights, typename Stretch<Real>::Pack* sum) {
  using Part = Stretch<Real>;
  Real re[kRows], im[kRows];
  UNROLLED
  for (int k = 0; k < kRows; ++k) {
    re[k] = Real(weights[2 * (first + k)]), im[k] = Real(weights[2 * (first + k) + 1]);
  }
  const Real* const rows = part.of(basis.values, basis.size, first);
  part.each([&](int p, int count) __attribute__((always_inline)) {
    typename Part::Pack straight = sum[p], across{};
    UNROLLED
    for (int k = 0; k < kRows; ++k) {
      const auto row = Part::read(rows + k * basis.size, p, count);
      straight += re[k] * row;
      if (kComplex) across += im[k] * row;
    }
    sum[p] = kComplex ? straight + Part::Team::times_i(across) : straight;
  });
}

// result[v] = kept · result[v] + Σ weights[v][k] basis[k], and squares[v] += |result[v]|².
// A result may be one of the rows of the basis, if it is the only one.
template <bool kComplex, class Real>
PASS void combine(const Stretch<Real> part, const ci::Combination job, double* squares) {
  using Part = Stretch<Real>;
  for (i64 v = 0; v < job.count; ++v) {
    Real* const result = part.of(job.results, job.basis.size, v);
    const double* const weights = job.weights + 2 * v * job.basis.count;
    typename Part::Pack sum[Part::kPacks], square{};
    part.each([&](int p, int count) __attribute__((always_inline)) {
      sum[p] = job.kept ? Real(job.kept) * Part::read(result, p, count) : typename Part::Pack{};
    });
    i64 k = 0;
    for (; k + 4 <= job.basis.count; k += 4)
      add_rows<4, kComplex>(part, job.basis, k, weights, sum);
    for (; k < job.basis.count; ++k) add_rows<1, kComplex>(part, job.basis, k, weights, sum);
    part.each([&](int p, int count) __attribute__((always_inline)) {
      Part::write(result, p, count, sum[p]);
      square += sum[p] * sum[p];
    });
    squares[v] += Part::total(square);
  }
}

// result = a b, entry by entry.
template <class Real>
PASS void multiply(const Stretch<Real> part, const void* a, const void* b, void* result) {
  using Part = Stretch<Real>;
  using Team = typename Part::Team;
  part.each([&](int p, int count) __attribute__((always_inline)) {
    const auto one = Part::read(part.of(a), p, count), other = Part::read(part.of(b), p, count);
    const auto product =
        Team::real_parts(one) * other + Team::imaginary_parts(one) * Team::times_i(other);
    Part::write(part.of(result), p, count, product);
  });
}

// result = factor · values, from the other precision or from the same.
template <class From, class Real>
PASS void convert(const Stretch<Real> part, const void* values, double factor, void* result) {
  const From* __restrict__ const from = static_cast<const From*>(values) + part.begin;
  Real* __restrict__ const to = part.of(result);
  for (i64 k = 0; k < part.length; ++k) to[k] = Real(factor * from[k]);
}

// result = 1 / (shift − values), or zero where they are equal. The values are in double precision.
template <class Real>
PASS void invert(const Stretch<Real> part, const double* values, double shift_re, double shift_im,
                 void* result) {
  const double* __restrict__ const from = values + part.begin;
  Real* __restrict__ const to = part.of(result);
  for (i64 k = 0; k < part.length; k += 2) {
    const double re = shift_re - from[k], im = shift_im - from[k + 1];
    const double inverse_square = 1 / (re * re + im * im + 1e-300);
    to[k] = Real(re * inverse_square), to[k + 1] = Real(-im * inverse_square);
  }
}

}  // namespace gpuamea::GPUAMEA_TARGET

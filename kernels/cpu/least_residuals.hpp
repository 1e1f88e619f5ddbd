// The w that minimises |source − (ω − H) V w|, with one frequency in each lane. V is orthonormal
// and the source has norm 1, so the normal equations are
//   (ω² − ω V†(H + H†)V + V†H†HV) w = (ω V − HV)† source.
#pragma once
#include "../numbers.hpp"
#include "ci_variant.hpp"
#include "lanes.hpp"

namespace gpuamea::GPUAMEA_TARGET {

// Cholesky's factor L, row by row. Its last row belongs to the right-hand side.
struct NormalEquations {
  using Pack = Lanes<double>::Pack;
  using Number = Complex<Pack>;
  static constexpr double kLeastPivot = 1e-14;  // relative; a vector that adds less is left out

  const ci::Projection& job;
  Number* factor;  // with the inverses on its diagonal
  Pack omega;

  Number* row(i64 i) const { return factor + i * (i + 1) / 2; }

  // Of the matrix, or in the last row of the conjugate right-hand side.
  Number entry(i64 i, i64 j) const {
    const std::complex<double> linear = job.linear[i * job.count + j];
    const std::complex<double> constant = job.constant[i * job.count + j];
    return {constant.real() + omega * linear.real(), constant.imag() + omega * linear.imag()};
  }

  // Σ a[k] conj(b[k]), in four chains of additions.
  static INLINED Number overlap(const Number* a, const Number* b, i64 count) {
    Pack re_re{}, im_im{}, im_re{}, re_im{};
    for (i64 k = 0; k < count; ++k) {
      re_re += a[k].re * b[k].re, im_im += a[k].im * b[k].im;
      im_re += a[k].im * b[k].re, re_im += a[k].re * b[k].im;
    }
    return {re_re + im_im, im_re - re_im};
  }

  // Returns the square of the least residual.
  Pack factorise() const {
    for (i64 i = 0;; ++i) {
      Number* const own = row(i);
      for (i64 j = 0; j < i; ++j) {
        const Number known = overlap(own, row(j), j), given = entry(i, j);
        own[j].re = (given.re - known.re) * row(j)[j].re;
        own[j].im = (given.im - known.im) * row(j)[j].re;
      }
      const Pack explained = overlap(own, own, i).re;
      if (i == job.count) return larger(1 - explained, Pack{});
      const Pack pivot = entry(i, i).re + omega * omega - explained;
      const Pack noise = kLeastPivot * (job.constant[i * job.count + i].real() + omega * omega);
      own[i].re = by_lane<Lanes<double>>(
          [&](int l) { return pivot[l] > noise[l] ? 1 / square_root(pivot[l]) : 0; });
    }
  }

  // Leaves conj(w) in the last row.
  void substitute() const {
    Number* const weights = row(job.count);
    for (i64 i = job.count - 1; i >= 0; --i) {
      const Number* const own = row(i);
      weights[i].re *= own[i].re, weights[i].im *= own[i].re;
      const Number minus{-weights[i].re, -weights[i].im};
      for (i64 j = 0; j < i; ++j) {
        weights[j].re += minus.re * own[j].re - minus.im * own[j].im;
        weights[j].im += minus.re * own[j].im + minus.im * own[j].re;
      }
    }
  }
};

inline void least_residuals(const ci::Projection& job, i64 first, void* workspace) {
  const int count = int(smaller<i64>(job.frequencies - first, Lanes<double>::kWidth));
  const auto omega = by_lane<Lanes<double>>([&](int l) { return job.omega[first + l % count]; });
  const NormalEquations equations{job, static_cast<NormalEquations::Number*>(workspace), omega};
  const auto squares = equations.factorise();
  equations.substitute();
  for (int l = 0; l < count; ++l) {
    job.residuals[first + l] = square_root(squares[l]);
    for (i64 k = 0; k < job.count; ++k) {
      const auto& weight = equations.row(job.count)[k];
      job.weights[(first + l) * job.count + k] = {weight.re[l], -weight.im[l]};
    }
  }
}

}  // namespace gpuamea::GPUAMEA_TARGET

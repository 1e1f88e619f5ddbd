// From the rows that a symmetric state stores to all of them, and back.
#pragma once
#include "../numbers.hpp"
#include "plan.hpp"

namespace gpuamea::GPUAMEA_TARGET {

template <class Real>
STAGE Complex<Real> with_phase(Complex<Real> value, Complex<Real> phase) {
  return {phase.re * value.re - phase.im * value.im, phase.re * value.im + phase.im * value.re};
}

// A member of the team takes kRun columns at a time. It picks them up first, so that a CPU can do
// the rest with vector instructions, which compilers use only if the parts are named one by one.
template <int kRun, bool kAdds, class Team>
PASS void copy_image(const Team& team, const ci::Images job, const ci::Copy copy, i64 row) {
  using Number = Complex<typename Team::Real>;
  const Number* __restrict__ const from =
      static_cast<const Number*>(job.from) + copy.from + job.places[copy.from_rows + row];
  const Number row_phase = static_cast<const Number*>(job.phases)[copy.row_phases + row];
  const typename Team::Real conjugation = copy.conjugates ? -1 : 1;
  for (i64 first = team.first() * kRun; first < copy.columns; first += team.stride() * kRun) {
    const int count = int(smaller<i64>(copy.columns - first, kRun));
    const i64* __restrict__ const columns = job.places + copy.from_columns + first;
    Number picked[kRun];
    for (int c = 0; c < count; ++c) picked[c] = from[columns[c]];
    const Number* __restrict__ const phases =
        static_cast<const Number*>(job.phases) + copy.column_phases + first;
    Number* __restrict__ const to =
        static_cast<Number*>(job.to) + copy.to + job.places[copy.to_rows + row] + first;
    for (int c = 0; c < count; ++c) {
      const Number value{picked[c].re, conjugation * picked[c].im};
      const Number image = with_phase(with_phase(value, {phases[c].re, phases[c].im}), row_phase);
      to[c].re = kAdds ? to[c].re + image.re : image.re;
      to[c].im = kAdds ? to[c].im + image.im : image.im;
    }
  }
}

template <int kRun, class Team>
STAGE void copy_row(const Team& team, const ci::Images& job, const ci::Copy& copy, i64 row) {
  using Number = Complex<typename Team::Real>;
  if (copy.from_columns >= 0) {
    if (copy.adds) copy_image<kRun, true>(team, job, copy, row);
    if (!copy.adds) copy_image<kRun, false>(team, job, copy, row);
    return;
  }
  const Number* __restrict__ const from =
      static_cast<const Number*>(job.from) + copy.from + job.places[copy.from_rows + row];
  Number* __restrict__ const to =
      static_cast<Number*>(job.to) + copy.to + job.places[copy.to_rows + row];
  for (i64 c = team.first(); c < copy.columns; c += team.stride()) to[c] = from[c];
}

}  // namespace gpuamea::GPUAMEA_TARGET

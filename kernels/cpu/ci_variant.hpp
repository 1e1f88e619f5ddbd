// What threads need of configuration interaction's stages, once compiled for one instruction set
// and precision.
#pragma once
#include <complex>

#include "../ci/plan.hpp"

namespace gpuamea::ci {

constexpr int kStretch = 1024;  // reals of a vector that are worked on at a time, to stay in cache

// `count` vectors of `size` reals each, end to end.
struct Rows {
  const void* values;
  i64 count, size;
};

struct Combination {
  Rows basis;
  const double* weights;  // [result][row of the basis], as complex numbers
  double kept;            // the factor on what the results were
  void* results;
  i64 count;
};

// Normal equations whose entries are ω² δ + ω linear + constant. Both are [count + 1][count]: the
// lower triangle of the matrix, and then the conjugate right-hand side.
struct Projection {
  i64 frequencies, count;
  const double* omega;
  const std::complex<double>*linear, *constant;
  std::complex<double>* weights;  // [frequency][count]
  double* residuals;
};

struct Span {
  i64 begin, length;
};

struct Variant {
  int width;
  int amplitude_bytes;
  void (*run_tile)(const Ladders&, const Program&, i64 first_lane, void* workspace);
  void (*copy_row)(const Images&, const Copy&, i64 row);
  void (*add_overlaps)(Span, bool complex, const Rows& basis, const Rows& vectors, double* sums);
  void (*combine)(Span, bool complex, const Combination&, double* squares);
  void (*multiply)(Span, const void* a, const void* b, void* result);
  void (*convert)(Span, const void* values, bool from_single, double factor, void* result);
  void (*invert)(Span, const double* values, double shift_re, double shift_im, void* result);
  void (*least_residuals)(const Projection&, i64 first_frequency, void* workspace);
};

}  // namespace gpuamea::ci

// What threads need of configuration interaction's stages, once compiled for one instruction set
// and precision.
#pragma once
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
};

}  // namespace gpuamea::ci

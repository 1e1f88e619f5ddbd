// The stages of configuration interaction on SIMD lanes. Compiled once per instruction set, each
// into the namespace GPUAMEA_TARGET.
// clang-format off
#include "lanes.hpp"
#include "../ci/copies.hpp"
#include "../ci/ladders.hpp"
#include "least_residuals.hpp"
#include "vectors.hpp"
// clang-format on

namespace gpuamea::GPUAMEA_TARGET {
namespace {

constexpr int kCopyRun = 256;

// A team with one lane, for matrices with a single row or column. Their other half is the largest
// of all, and would not stay in the cache with a whole vector for each amplitude.
template <class Scalar>
struct OneLane {
  using Real = Scalar;
  using Pack = Scalar;
  using Number = Complex<Real>;
  static constexpr int kWidth = 1, kRowsAtOnce = 4;

  static constexpr int first() { return 0; }
  static constexpr int stride() { return 1; }
  static void sync() {}

  static void load(const Number* const (&sources)[1], int rows, Number* into) {
    load_columns(sources[0], 1, rows, into, 1);
  }

  template <class Row>
  static void store(Row row, int rows, Number* const (&destinations)[1], int) {
    for (int r = 0; r < rows; ++r) destinations[0][r] = row(r);
  }

  static void load_columns(const Number* source, i64 row_stride, int rows, Number* into, int) {
    for (int r = 0; r < rows; ++r) into[r] = source[r * row_stride];
  }

  static void store_columns(const Number* from, int rows, Number* to, i64 row_stride, int) {
    for (int r = 0; r < rows; ++r) to[r * row_stride] = from[r];
  }
};

template <class Team>
void run_lanes(const ci::Ladders& job, const ci::Program& program, i64 first, void* workspace) {
  auto* const amplitudes = static_cast<Complex<typename Team::Pack>*>(workspace);
  const int count = int(smaller<i64>(program.lanes - first, Team::kWidth));
  run_program(LadderTile<Team>{{}, job, program, amplitudes, first, count});
}

template <class Real>
ci::Variant describe() {
  using Part = Stretch<Real>;
  return {
      Lanes<Real>::kWidth,
      sizeof(Complex<typename Lanes<Real>::Pack>),
      [](const ci::Ladders& job, const ci::Program& program, i64 first, void* workspace) {
        const auto run = program.lanes > 1 ? run_lanes<Lanes<Real>> : run_lanes<OneLane<Real>>;
        run(job, program, first, workspace);
      },
      [](const ci::Images& job, const ci::Copy& copy, i64 row) {
        copy_row<kCopyRun>(OneLane<Real>{}, job, copy, row);
      },
      [](ci::Span span, bool complex, const ci::Rows& basis, const ci::Rows& rows, double* sums) {
        const auto add = complex ? add_overlaps<true, Real> : add_overlaps<false, Real>;
        add(Part{span.begin, span.length}, basis, rows, sums);
      },
      [](ci::Span span, bool complex, const ci::Combination& job, double* squares) {
        const auto run = complex ? combine<true, Real> : combine<false, Real>;
        run(Part{span.begin, span.length}, job, squares);
      },
      [](ci::Span span, const void* a, const void* b, void* result) {
        multiply(Part{span.begin, span.length}, a, b, result);
      },
      [](ci::Span span, const void* values, bool from_single, double factor, void* result) {
        const auto run = from_single ? convert<float, Real> : convert<double, Real>;
        run(Part{span.begin, span.length}, values, factor, result);
      },
      [](ci::Span span, const double* values, double shift_re, double shift_im, void* result) {
        invert(Part{span.begin, span.length}, values, shift_re, shift_im, result);
      },
      least_residuals,
  };
}

}  // namespace

ci::Variant ci_variant(bool single) { return single ? describe<float>() : describe<double>(); }

}  // namespace gpuamea::GPUAMEA_TARGET

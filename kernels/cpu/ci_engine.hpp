// Cuts the work of configuration interaction into tasks for threads. The cuts and the order of all
// sums depend only on the sizes, so the number of threads cannot change a result.
#pragma once
#include <complex>
#include <cstdlib>
#include <memory>
#include <vector>

#include "ci_variant.hpp"
#include "crew.hpp"

namespace gpuamea::ci {

class Engine {
 public:
  Engine(const Variant& in_single, const Variant& in_double, int threads);

  // The programs, or the copies, must not depend on each other.
  void run_programs(bool single, const Ladders& job, const Program* programs, i64 count);
  void run_copies(bool single, const Images& job, const Copy* copies, i64 count);

  // See vectors.hpp. Sizes are in reals.
  void overlaps(bool single, bool complex, const Rows& basis, const Rows& vectors, double* sums);
  void combine(bool single, bool complex, const Combination& job, double* squares);
  void multiply(bool single, i64 size, const void* a, const void* b, void* result);
  void convert(bool single, i64 size, const void* values, bool from_single, double factor,
               void* result);
  void invert(bool single, i64 size, const double* values, std::complex<double> shift,
              void* result);

  void least_residuals(const Projection& job);

  // Ends the threads and frees their workspaces, until there is more to do.
  void rest();

 private:
  const Variant& variant(bool single) const { return single ? in_single_ : in_double_; }
  void reserve_workspaces(i64 bytes);

  // Calls visit(span, sums) for all stretches of the vectors, and adds up `count` sums.
  template <class Visit>
  void each_stretch(i64 size, i64 vectors, i64 count, double* sums, Visit visit);

  const Variant in_single_, in_double_;
  Crew crew_;
  std::unique_ptr<char, decltype(&std::free)> workspaces_{nullptr, std::free};
  i64 workspace_bytes_ = 0;
};

}  // namespace gpuamea::ci

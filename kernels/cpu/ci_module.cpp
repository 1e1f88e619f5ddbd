// Python's door to the engine of configuration interaction. It checks the shapes and the types of
// vectors; what a plan addresses is the planner's to get right.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/complex.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "ci_engine.hpp"
#include "instruction_sets.hpp"

namespace gpuamea::ci {
namespace {

namespace nb = nanobind;
template <class... Traits>
using Array = nb::ndarray<nb::c_contig, nb::device::cpu, Traits...>;
using Given = Array<nb::ro>;
using Result = Array<>;
using Wholes = Array<const i64>;
using Names = std::vector<std::string>;

void require(bool condition) {
  if (!condition) throw std::invalid_argument("the arrays do not match in shape or type");
}

template <class Vectors>
bool is_single(const Vectors& vectors) {
  const bool single = vectors.dtype() == nb::dtype<std::complex<float>>();
  require(single || vectors.dtype() == nb::dtype<std::complex<double>>());
  return single;
}

// One vector, or several as the rows of a matrix.
template <class Vectors>
Rows rows_of(const Vectors& vectors) {
  require(vectors.ndim() == 1 || vectors.ndim() == 2);
  const i64 count = vectors.ndim() == 2 ? vectors.shape(0) : 1;
  return {vectors.data(), count, 2 * i64(vectors.shape(vectors.ndim() - 1))};
}

template <class Record>
i64 count_of(const Wholes& records) {
  return records.nbytes() / sizeof(Record);
}

template <class Record>
const Record* first_of(const Wholes& records) {
  return reinterpret_cast<const Record*>(records.data());
}

void run_programs(Engine& engine, Wholes programs, Wholes steps, Array<const i32> links,
                  Given weights, Result arena) {
  require(is_single(weights) == is_single(arena));
  const Ladders job{first_of<Step>(steps), reinterpret_cast<const Link*>(links.data()),
                    weights.data(), arena.data()};
  engine.run_programs(is_single(arena), job, first_of<Program>(programs),
                      count_of<Program>(programs));
}

void run_copies(Engine& engine, Wholes copies, Wholes places, Given phases, Given from, Result to) {
  require(is_single(phases) == is_single(to) && is_single(from) == is_single(to));
  const Images job{places.data(), phases.data(), from.data(), to.data()};
  engine.run_copies(is_single(to), job, first_of<Copy>(copies), count_of<Copy>(copies));
}

void overlaps(Engine& engine, bool complex, Given basis, Given vectors,
              Array<std::complex<double>> sums) {
  const Rows left = rows_of(basis), right = rows_of(vectors);
  require(is_single(basis) == is_single(vectors) && left.size == right.size);
  require(i64(sums.size()) == left.count * right.count);
  engine.overlaps(is_single(basis), complex, left, right, reinterpret_cast<double*>(sums.data()));
}

void combine(Engine& engine, bool complex, Array<const std::complex<double>> weights, Given basis,
             double kept, Result results, Array<double> squares) {
  const Rows from = rows_of(basis), to = rows_of(results);
  require(is_single(basis) == is_single(results) && from.size == to.size);
  require(i64(weights.size()) == from.count * to.count && i64(squares.size()) == to.count);
  const auto* const factors = reinterpret_cast<const double*>(weights.data());
  engine.combine(is_single(basis), complex, {from, factors, kept, results.data(), to.count},
                 squares.data());
}

void multiply(Engine& engine, Given a, Given b, Result result) {
  require(is_single(a) == is_single(result) && is_single(b) == is_single(result));
  require(a.size() == result.size() && b.size() == result.size());
  engine.multiply(is_single(result), 2 * result.size(), a.data(), b.data(), result.data());
}

void convert(Engine& engine, Given values, double factor, Result result) {
  require(values.size() == result.size());
  engine.convert(is_single(result), 2 * result.size(), values.data(), is_single(values), factor,
                 result.data());
}

void invert(Engine& engine, Given values, std::complex<double> shift, Result result) {
  require(!is_single(values) && values.size() == result.size());
  const auto* const reals = static_cast<const double*>(values.data());
  engine.invert(is_single(result), 2 * result.size(), reals, shift, result.data());
}

void least_residuals(Engine& engine, Array<const double> omega,
                     Array<const std::complex<double>, nb::ndim<2>> linear,
                     Array<const std::complex<double>> constant,
                     Array<std::complex<double>> weights, Array<double> residuals) {
  const size_t count = linear.shape(1);
  require(linear.shape(0) == count + 1 && constant.size() == linear.size());
  require(weights.size() == omega.size() * count && residuals.size() == omega.size());
  engine.least_residuals({i64(omega.size()), i64(count), omega.data(), linear.data(),
                          constant.data(), weights.data(), residuals.data()});
}

}  // namespace

void add_to_module(nb::module_& module) {
#define GPUAMEA_NAME(name) #name,
  module.def("program_fields", [] { return Names{GPUAMEA_PROGRAM_FIELDS(GPUAMEA_NAME)}; });
  module.def("step_fields", [] { return Names{GPUAMEA_STEP_FIELDS(GPUAMEA_NAME)}; });
  module.def("copy_fields", [] { return Names{GPUAMEA_COPY_FIELDS(GPUAMEA_NAME)}; });
  nb::class_<Engine>(module, "LadderEngine")
      .def("__init__",
           [](Engine* engine, const std::string& name, int threads) {
             const InstructionSet set = find_set(name);
             new (engine) Engine(set.ci(true), set.ci(false), threads);
           })
      .def("run_programs", run_programs)
      .def("run_copies", run_copies)
      .def("overlaps", overlaps)
      .def("combine", combine)
      .def("multiply", multiply)
      .def("convert", convert)
      .def("invert", invert)
      .def("least_residuals", least_residuals)
      .def("rest", &Engine::rest);
}

}  // namespace gpuamea::ci

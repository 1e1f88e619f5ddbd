// The Python module: the choice of instruction set, the layout of a job, and the scheduler's door.
#include <nanobind/nanobind.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <cstring>
#include <stdexcept>

#include "scheduler.hpp"

namespace gpuamea {

namespace baseline {
Variant variant(bool single);
}
#if defined(GPUAMEA_X86)
namespace v2 {
Variant variant(bool single);
}
namespace v3 {
Variant variant(bool single);
}
namespace v4 {
Variant variant(bool single);
}
#endif

namespace {

using Fields = std::vector<std::pair<std::string, std::string>>;
using Sets = std::vector<std::pair<std::string, Variant (*)(bool)>>;

// The instruction sets that this processor runs, best first.
Sets usable_sets() {
  Sets sets;
#if defined(GPUAMEA_X86)
#define HAS(feature) __builtin_cpu_supports(feature)
  const bool has_v2 = HAS("sse4.2") && HAS("popcnt");
  const bool has_v3 = has_v2 && HAS("avx2") && HAS("fma") && HAS("bmi") && HAS("bmi2");
  const bool has_v4 =
      has_v3 && HAS("avx512f") && HAS("avx512vl") && HAS("avx512dq") && HAS("avx512bw");
#undef HAS
  if (has_v4) sets.emplace_back("x86-64-v4", v4::variant);
  if (has_v3) sets.emplace_back("x86-64-v3", v3::variant);
  if (has_v2) sets.emplace_back("x86-64-v2", v2::variant);
#endif
  sets.emplace_back("baseline", baseline::variant);
  return sets;
}

Variant find_variant(const std::string& name, bool single) {
  for (const auto& [known, variant] : usable_sets()) {
    if (known == name) return variant(single);
  }
  throw std::invalid_argument("this processor does not run the instruction set " + name);
}

std::tuple<i64, double, double, double, double> run(nanobind::bytes packed, const std::string& set,
                                                    bool single, bool prepare, u64 workspaces,
                                                    int threads, double seconds, i64 steps,
                                                    i64 least_active) {
  Job job;
  if (packed.size() != sizeof job) throw std::invalid_argument("the job has the wrong size");
  std::memcpy(&job, packed.c_str(), sizeof job);
  Scheduler scheduler(job, find_variant(set, single), prepare, {seconds, steps, least_active});
  nanobind::gil_scoped_release release;
  Work work;
  const i64 active = scheduler.run(reinterpret_cast<char*>(workspaces), threads, work);
  return {active, work.lanes, work.steps, work.products, work.operations};
}

}  // namespace
}  // namespace gpuamea

NB_MODULE(cpu, module) {
  using namespace gpuamea;
#define GPUAMEA_DESCRIBE(type, name) {#name, #type},
  module.def("job_fields", [] { return Fields{GPUAMEA_JOB_FIELDS(GPUAMEA_DESCRIBE)}; });
  module.def("trajectory_fields",
             [] { return Fields{GPUAMEA_TRAJECTORY_FIELDS(GPUAMEA_DESCRIBE)}; });
  module.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const auto& set : usable_sets()) names.push_back(set.first);
    return names;
  });
  module.def("tile_width",
             [](const std::string& set, bool single) { return find_variant(set, single).width; });
  module.def("multiply_adds", [](const std::string& set, bool single, i64 rounds) {
    return find_variant(set, single).multiply_adds(rounds);
  });
  module.def("run", &run);
}

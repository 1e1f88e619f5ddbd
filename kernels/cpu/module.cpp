// The Python module: the instruction sets, the layout of a job, and the scheduler's door.
#include <nanobind/nanobind.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <cstring>
#include <stdexcept>

#include "instruction_sets.hpp"
#include "scheduler.hpp"

namespace gpuamea {

namespace ci {
void add_to_module(nanobind::module_& module);
}

namespace {

using Fields = std::vector<std::pair<std::string, std::string>>;

Variant find_variant(const std::string& name, bool single) {
  return find_set(name).trajectories(single);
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
    for (const auto& set : usable_sets()) names.push_back(set.name);
    return names;
  });
  module.def("tile_width",
             [](const std::string& set, bool single) { return find_variant(set, single).width; });
  module.def("multiply_adds", [](const std::string& set, bool single, i64 rounds) {
    return find_variant(set, single).multiply_adds(rounds);
  });
  module.def("run", &run);
  ci::add_to_module(module);
  nanobind::set_leak_warnings(false);  // a traceback may hold an engine until Python ends
}

// The stages as compiled for each instruction set, and which of those this processor runs.
#pragma once
#include <stdexcept>
#include <string>
#include <vector>

#include "ci_variant.hpp"
#include "variant.hpp"

#define GPUAMEA_DECLARE_TARGET(target) \
  namespace target {                   \
  Variant variant(bool single);        \
  ci::Variant ci_variant(bool single); \
  }

namespace gpuamea {

GPUAMEA_DECLARE_TARGET(baseline)
#if defined(GPUAMEA_X86)
GPUAMEA_DECLARE_TARGET(v2)
GPUAMEA_DECLARE_TARGET(v3)
GPUAMEA_DECLARE_TARGET(v4)
#endif

struct InstructionSet {
  std::string name;
  Variant (*trajectories)(bool single);
  ci::Variant (*ci)(bool single);
};

// The best comes first.
inline std::vector<InstructionSet> usable_sets() {
  std::vector<InstructionSet> sets;
#if defined(GPUAMEA_X86)
#define HAS(feature) __builtin_cpu_supports(feature)
  const bool has_v2 = HAS("sse4.2") && HAS("popcnt");
  const bool has_v3 = has_v2 && HAS("avx2") && HAS("fma") && HAS("bmi") && HAS("bmi2");
  const bool has_v4 =
      has_v3 && HAS("avx512f") && HAS("avx512vl") && HAS("avx512dq") && HAS("avx512bw");
#undef HAS
  if (has_v4) sets.push_back({"x86-64-v4", v4::variant, v4::ci_variant});
  if (has_v3) sets.push_back({"x86-64-v3", v3::variant, v3::ci_variant});
  if (has_v2) sets.push_back({"x86-64-v2", v2::variant, v2::ci_variant});
#endif
  sets.push_back({"baseline", baseline::variant, baseline::ci_variant});
  return sets;
}

inline InstructionSet find_set(const std::string& name) {
  for (const InstructionSet& set : usable_sets()) {
    if (set.name == name) return set;
  }
  throw std::invalid_argument("this processor does not run the instruction set " + name);
}

}  // namespace gpuamea

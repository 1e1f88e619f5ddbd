// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC11). philox.py is its plain twin.
#pragma once
#include "job.hpp"

namespace gpuamea::GPUAMEA_TARGET {

struct Uniforms {
  double first, second;  // both in (0, 1)
};

STAGE double to_uniform(u32 high, u32 low) {
  return (double(((u64(high) << 32) | low) >> 12) + 0.5) / 4503599627370496.0;  // 2^52
}

// The next two numbers of trajectory `index`, whose counter is `draws`.
STAGE Uniforms draw(const Job& job, i64 index, i64& draws) {
  u32 a = u32(draws), b = u32(draws >> 32);
  u32 c = u32(job.first_trajectory + index), d = u32(job.stream);
  u32 key_low = u32(job.seed), key_high = u32(job.seed >> 32);
  ++draws;
  for (int round = 0; round < 10; ++round) {
    const u64 left = u64(0xD2511F53u) * a, right = u64(0xCD9E8D57u) * c;
    a = u32(right >> 32) ^ b ^ key_low;
    b = u32(right);
    c = u32(left >> 32) ^ d ^ key_high;
    d = u32(left);
    key_low += 0x9E3779B9u;
    key_high += 0xBB67AE85u;
  }
  return {to_uniform(a, b), to_uniform(c, d)};
}

}  // namespace gpuamea::GPUAMEA_TARGET

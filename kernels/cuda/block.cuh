// The GPU's team: a thread block whose threads share the rows of one trajectory.
// Neighbouring threads take neighbouring rows, so vectors are read and written in whole lines.
#pragma once
#include "../job.hpp"

namespace gpuamea::GPUAMEA_TARGET {

constexpr int kWarp = 32;
constexpr int kMaxThreads = 256;
constexpr int kMaxSummands = 8;

template <class Scalar>
STAGE Scalar lane(Scalar value, int) {
  return value;
}

template <class Scalar>
STAGE void set_lane(Scalar& pack, int, Scalar value) {
  pack = value;
}

STAGE bool any(bool mask) { return mask; }

// A GPU hides the wait for memory behind other warps.
STAGE void prefetch(const void*) {}

STAGE double square_root(double x) { return sqrt(x); }
STAGE float square_root(float x) { return sqrtf(x); }
STAGE double logarithm(double x) { return log(x); }
STAGE float logarithm(float x) { return logf(x); }
STAGE double exponential(double x) { return exp(x); }
STAGE float exponential(float x) { return expf(x); }

template <class Scalar>
struct Block {
  using Real = Scalar;
  using Pack = Scalar;
  using Mask = bool;
  static constexpr int kWidth = 1;

  Real* partial_sums;  // shared, [warp][kMaxSummands]

  STAGE int first() const { return threadIdx.x; }
  STAGE int stride() const { return blockDim.x; }
  STAGE bool leader() const { return threadIdx.x == 0; }
  STAGE void sync() const { __syncthreads(); }

  // A butterfly within each warp, then the warps in order: every thread gets the same bits.
  template <class Value, int kCount>
  STAGE void sum(Value (&values)[kCount]) const {
    constexpr int kSummands = sizeof(values) / sizeof(Real);
    static_assert(kSummands <= kMaxSummands);
    Real* numbers = reinterpret_cast<Real*>(values);
#pragma unroll
    for (int k = 0; k < kSummands; ++k) {
      for (int distance = kWarp / 2; distance > 0; distance /= 2) {
        numbers[k] += __shfl_xor_sync(0xFFFFFFFFu, numbers[k], distance);
      }
      if (first() % kWarp == 0) partial_sums[first() / kWarp * kMaxSummands + k] = numbers[k];
    }
    sync();
#pragma unroll
    for (int k = 0; k < kSummands; ++k) {
      numbers[k] = partial_sums[k];
#pragma unroll 1
      for (int warp = 1; warp < stride() / kWarp; ++warp) {
        numbers[k] += partial_sums[warp * kMaxSummands + k];
      }
    }
    sync();
  }

  template <class Number>
  STAGE void load(const Number* const (&sources)[1], int rows, Number* into) const {
    for (int r = first(); r < rows; r += stride()) into[r] = sources[0][r];
  }

  template <class Number>
  STAGE void store(const Number* from, int rows, Number* const (&destinations)[1], int) const {
    for (int r = first(); r < rows; r += stride()) destinations[0][r] = from[r];
  }
};

}  // namespace gpuamea::GPUAMEA_TARGET

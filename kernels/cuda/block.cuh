// The GPU's team: one or several thread blocks, whose threads share the rows of one trajectory.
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

// Operators never change during a launch, so they come through the read-only cache.
template <class Value>
STAGE Value constant(const Value* address) {
  return __ldg(address);
}

template <class Pair>
STAGE Pair constant_pair(const double* address) {
  const double2 both = __ldg(reinterpret_cast<const double2*>(address));
  return {both.x, both.y};
}

template <class Pair>
STAGE Pair constant_pair(const float* address) {
  const float2 both = __ldg(reinterpret_cast<const float2*>(address));
  return {both.x, both.y};
}

STAGE void load_words(const u32* address, u32 (&words)[4]) {
  const uint4 four = __ldg(reinterpret_cast<const uint4*>(address));
  words[0] = four.x, words[1] = four.y, words[2] = four.z, words[3] = four.w;
}

STAGE int bit_count(u32 bits) { return __popc(bits); }
STAGE int lowest_bit(u64 bits) { return __ffs(u32(bits)) - 1; }  // a chunk has at most 32 rows
STAGE double square_root(double x) { return sqrt(x); }
STAGE float square_root(float x) { return sqrtf(x); }
STAGE double logarithm(double x) { return log(x); }
STAGE float logarithm(float x) { return logf(x); }
STAGE double exponential(double x) { return exp(x); }
STAGE float exponential(float x) { return expf(x); }

template <class Scalar>
struct Blocks {
  using Real = Scalar;
  using Pack = Scalar;
  using Mask = bool;
  static constexpr int kWidth = 1;
  static constexpr int kWarp = device::kWarp;
  static constexpr int kSlice = kWarp;
  static constexpr int kRowsAtOnce = 1;
  static constexpr bool kHasSharedMemory = true;

  Real* partial_sums;  // shared, [warp][kMaxSummands]
  const Job* job;      // with the arrays through which the blocks meet; null for a block alone

  STAGE int parts() const { return job ? int(job->team_parts) : 1; }
  STAGE int part() const { return job ? blockIdx.x & (parts() - 1) : 0; }
  STAGE Blocks own_part() const { return {partial_sums, nullptr}; }

  STAGE int first() const { return part() * blockDim.x + threadIdx.x; }
  STAGE int stride() const { return parts() * blockDim.x; }
  STAGE bool leader() const { return first() == 0; }

  // Each block counts its arrivals, and waits until the others have as many. A cooperative launch
  // makes sure that they all run.
  STAGE void sync() const {
    if (parts() > 1) {
      volatile i64* arrivals = job->arrivals + (blockIdx.x - part());
      const i64 count = arrivals[part()] + 1;
      __syncthreads();
      if (threadIdx.x < parts()) {
        __threadfence();
        if (threadIdx.x == part()) arrivals[part()] = count;
        while (arrivals[threadIdx.x] < count) __nanosleep(50);
        __threadfence();
      }
    }
    __syncthreads();
  }

  // Each block has `count` numbers of its own, and gets their totals over the blocks.
  template <class Value>
  STAGE void combine(Value* values, int count) const {
    if (parts() == 1) return;
    Real* numbers = reinterpret_cast<Real*>(values);
    Real* exchange = static_cast<Real*>(job->exchange) + (blockIdx.x - part()) * job->exchange_size;
    count *= sizeof(Value) / sizeof(Real);
    __syncthreads();
    for (int k = threadIdx.x; k < count; k += blockDim.x) {
      exchange[part() * job->exchange_size + k] = numbers[k];
    }
    sync();
    for (int k = threadIdx.x; k < count; k += blockDim.x) {
      numbers[k] = 0;
#pragma unroll 1
      for (int other = 0; other < parts(); ++other) {
        numbers[k] += exchange[other * job->exchange_size + k];
      }
    }
    sync();
  }

  // Within groups of `size` neighbouring threads, a power of two up to a warp.
  STAGE Real butterfly(Real value, int size) const {
    for (int distance = size / 2; distance > 0; distance /= 2) {
      value += __shfl_xor_sync(0xFFFFFFFFu, value, distance);
    }
    return value;
  }

  // Thread k of a warp has bit k alone, if any.
  STAGE u64 union_in_warp(u64 bits) const { return __ballot_sync(0xFFFFFFFFu, bits != 0); }

  // Within each warp, then the warps and the blocks in order: every thread gets the same bits.
  template <class Value, int kCount>
  STAGE void sum(Value (&values)[kCount]) const {
    constexpr int kSummands = sizeof(values) / sizeof(Real);
    static_assert(kSummands <= kMaxSummands);
    Real* numbers = reinterpret_cast<Real*>(values);
#pragma unroll
    for (int k = 0; k < kSummands; ++k) {
      const Real total = butterfly(numbers[k], kWarp);
      if (threadIdx.x % kWarp == 0) partial_sums[threadIdx.x / kWarp * kMaxSummands + k] = total;
    }
    __syncthreads();
    if (threadIdx.x < kSummands) {
#pragma unroll 1
      for (int warp = 1; warp < blockDim.x / kWarp; ++warp) {
        partial_sums[threadIdx.x] += partial_sums[warp * kMaxSummands + threadIdx.x];
      }
    }
    combine(partial_sums, kSummands);
    __syncthreads();
#pragma unroll
    for (int k = 0; k < kSummands; ++k) numbers[k] = partial_sums[k];
    __syncthreads();
  }

  template <class Number>
  STAGE void load(const Number* const (&sources)[1], int rows, Number* into) const {
    for (int r = first(); r < rows; r += stride()) into[r] = sources[0][r];
  }

  template <class Number, class Row>
  STAGE void store(Row row, int rows, Number* const (&destinations)[1], int) const {
    for (int r = first(); r < rows; r += stride()) destinations[0][r] = row(r);
  }

  template <class Number>
  STAGE void load_columns(const Number* from, i64 row_stride, int rows, Number* into, int) const {
    for (int r = first(); r < rows; r += stride()) into[r] = from[r * row_stride];
  }

  template <class Number>
  STAGE void store_columns(const Number* from, int rows, Number* to, i64 row_stride, int) const {
    for (int r = first(); r < rows; r += stride()) to[r * row_stride] = from[r];
  }
};

}  // namespace gpuamea::GPUAMEA_TARGET

// The CPU's team: one thread, with one trajectory in each lane of a SIMD vector.
#pragma once
#include <utility>

#include "../job.hpp"

#if defined(__SSE2__)
#include <immintrin.h>
#endif

namespace gpuamea::GPUAMEA_TARGET {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

template <class Vector>
inline auto lane(const Vector& vector, int l) {
  return vector[l];
}

template <class Vector, class Real>
inline void set_lane(Vector& vector, int l, Real value) {
  vector[l] = value;
}

template <class Mask>
inline bool any(Mask mask) {
#if defined(__AVX512F__)
  return _mm512_test_epi32_mask(__m512i(mask), __m512i(mask)) != 0;
#elif defined(__AVX2__)
  return _mm256_movemask_epi8(__m256i(mask)) != 0;
#else
  decltype(+mask[0]) merged = 0;
  for (unsigned l = 0; l < sizeof(mask) / sizeof(mask[0]); ++l) merged |= mask[l];
  return merged != 0;
#endif
}

template <class Value>
inline void prefetch(const Value* value) {
  for (unsigned byte = 0; byte < sizeof(Value); byte += 64) {
    __builtin_prefetch(reinterpret_cast<const char*>(value) + byte);
  }
}

template <class Value>
inline Value constant(const Value* address) {
  return *address;
}

template <class Pair, class Real>
inline Pair constant_pair(const Real* address) {
  return {address[0], address[1]};
}

template <int kCount>
inline void load_words(const u32* address, u32 (&words)[kCount]) {
#pragma GCC unroll 4
  for (int k = 0; k < kCount; ++k) words[k] = address[k];
}

inline int bit_count(u32 bits) { return __builtin_popcount(bits); }
inline int lowest_bit(u64 bits) { return __builtin_ctzll(bits); }
inline double square_root(double x) { return __builtin_sqrt(x); }
inline float square_root(float x) { return __builtin_sqrtf(x); }
inline double logarithm(double x) { return __builtin_log(x); }
inline float logarithm(float x) { return __builtin_logf(x); }
inline double exponential(double x) { return __builtin_exp(x); }
inline float exponential(float x) { return __builtin_expf(x); }

template <class Scalar>
struct Lanes {
  using Real = Scalar;
  typedef Real Pack __attribute__((vector_size(kVectorBytes)));
  using Mask = decltype(Pack{} < Pack{});
  static constexpr int kWidth = kVectorBytes / sizeof(Real);
  static constexpr int kSlice = 4, kRowsAtOnce = kSlice;
  static constexpr bool kHasSharedMemory = false;

  static constexpr int kWarp = 1;
  static constexpr u64 union_in_warp(u64 bits) { return bits; }

  static constexpr int part() { return 0; }
  static constexpr int parts() { return 1; }
  static constexpr Lanes own_part() { return {}; }
  template <class Value>
  static void combine(Value*, int) {}

  static constexpr int first() { return 0; }
  static constexpr int stride() { return 1; }
  static constexpr bool leader() { return true; }
  static void sync() {}
  template <class Value, int kCount>
  static void sum(Value (&)[kCount]) {}

  // Both copies move kWidth / 2 rows at a time; columns of the batch are padded to allow it.
  template <class Number, class Amplitude>
  static void load(const Number* const (&sources)[kWidth], int rows, Amplitude* into) {
    for (int r = 0; r < rows; r += kWidth / 2) {
      Pack block[kWidth];
#pragma GCC unroll 16
      for (int l = 0; l < kWidth; ++l) {
        __builtin_prefetch(sources[l] + r + kPrefetchRows);
        __builtin_memcpy(&block[l], sources[l] + r, sizeof(Pack));
      }
      transpose(block);
#pragma GCC unroll 16
      for (int k = 0; k < kWidth / 2; ++k) into[r + k] = {block[2 * k], block[2 * k + 1]};
    }
  }

  template <class Number, class Row>
  static void store(Row row, int rows, Number* const (&destinations)[kWidth], int count) {
    for (int r = 0; r < rows; r += kWidth / 2) {
      Pack block[kWidth];
#pragma GCC unroll 16
      for (int k = 0; k < kWidth / 2; ++k) {
        const auto& amplitude = row(r + k);
        block[2 * k] = amplitude.re;
        block[2 * k + 1] = amplitude.im;
      }
      transpose(block);
#pragma GCC unroll 16
      for (int l = 0; l < kWidth; ++l) {
        if (l >= count) continue;
        __builtin_prefetch(destinations[l] + r + kPrefetchRows, 1);
        __builtin_memcpy(destinations[l] + r, &block[l], sizeof(Pack));
      }
    }
  }

  // The same where the lanes are neighbouring columns of a matrix, in two runs of kWidth / 2.
  template <class Number, class Amplitude>
  static void load_columns(const Number* source, i64 row_stride, int rows, Amplitude* into,
                           int count) {
    const int second = count > kWidth / 2 ? kWidth / 2 : 0;
    for (int r = 0; r < rows; ++r, source += row_stride) {
      Pack low, high;
      __builtin_prefetch(source + kPrefetchStrides * row_stride);
      __builtin_prefetch(source + kPrefetchStrides * row_stride + second);
      __builtin_memcpy(&low, source, sizeof(Pack));
      __builtin_memcpy(&high, source + second, sizeof(Pack));
      into[r] = {every_other<0>(low, high, kLanes), every_other<1>(low, high, kLanes)};
    }
  }

  template <class Number, class Amplitude>
  static void store_columns(const Amplitude* from, int rows, Number* to, i64 row_stride,
                            int count) {
    for (int r = 0; r < rows; ++r, to += row_stride) {
      const Pack low = interleave<0>(from[r].re, from[r].im, kLanes);
      const Pack high = interleave<kWidth / 2>(from[r].re, from[r].im, kLanes);
      __builtin_prefetch(to + kPrefetchStrides * row_stride, 1);
      __builtin_memcpy(to, &low, sizeof(Pack));
      if (count <= kWidth / 2) continue;
      __builtin_prefetch(to + kPrefetchStrides * row_stride + kWidth / 2, 1);
      __builtin_memcpy(to + kWidth / 2, &high, sizeof(Pack));
    }
  }

  // For a pack that holds kWidth / 2 whole complex numbers.
  static Pack times_i(Pack pairs) { return turn_pairs(pairs, kLanes); }
  static Pack real_parts(Pack pairs) { return repeat_in_pairs<0>(pairs, kLanes); }
  static Pack imaginary_parts(Pack pairs) { return repeat_in_pairs<1>(pairs, kLanes); }

 private:
  static constexpr int kPrefetchRows = 256 / sizeof(Real), kPrefetchStrides = 12;
  static constexpr auto kLanes = std::make_integer_sequence<int, kWidth>{};

  // Lanes are counted through a and then b.
  template <int... kChosen>
  static Pack shuffle(Pack a, Pack b) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, kChosen...);
#else
    return __builtin_shuffle(a, b, Mask{kChosen...});
#endif
  }

  template <int kFrom, int... kLane>
  static Pack every_other(Pack a, Pack b, std::integer_sequence<int, kLane...>) {
    return shuffle<(kFrom + 2 * kLane)...>(a, b);
  }

  template <int kPart, int... kLane>
  static Pack repeat_in_pairs(Pack a, std::integer_sequence<int, kLane...>) {
    return shuffle<(kLane / 2 * 2 + kPart)...>(a, a);
  }

  template <int... kLane>
  static Pack turn_pairs(Pack a, std::integer_sequence<int, kLane...>) {
    return shuffle<(kLane ^ 1)...>(a, a) * Pack{Real(kLane % 2 ? 1 : -1)...};
  }

  // Alternates the lanes of a and b, from lane kFrom on.
  template <int kFrom, int... kLane>
  static Pack interleave(Pack a, Pack b, std::integer_sequence<int, kLane...>) {
    return shuffle<(kFrom + kLane / 2 + kLane % 2 * kWidth)...>(a, b);
  }

  __attribute__((always_inline)) static void transpose(Pack (&block)[kWidth]) {
#pragma GCC unroll 4
    for (int round = 1; round < kWidth; round *= 2) {
      Pack mixed[kWidth];
#pragma GCC unroll 8
      for (int k = 0; k < kWidth / 2; ++k) {
        mixed[2 * k] = interleave<0>(block[k], block[k + kWidth / 2], kLanes);
        mixed[2 * k + 1] = interleave<kWidth / 2>(block[k], block[k + kWidth / 2], kLanes);
      }
#pragma GCC unroll 16
      for (int k = 0; k < kWidth; ++k) block[k] = mixed[k];
    }
  }
};

}  // namespace gpuamea::GPUAMEA_TARGET

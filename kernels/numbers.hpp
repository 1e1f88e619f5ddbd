// Complex numbers over a "pack": a SIMD vector with one trajectory per lane, or a plain scalar.
// The team's header, included first, supplies any(), lane(), set_lane() and the scalar functions.
#pragma once
#include "job.hpp"

namespace gpuamea::GPUAMEA_TARGET {

template <class Pack>
struct alignas(sizeof(Pack) <= 8 ? 2 * sizeof(Pack) : sizeof(Pack)) Complex {
  Pack re, im;
};

template <class Pack>
STAGE Complex<Pack> operator+(Complex<Pack> a, Complex<Pack> b) {
  return {a.re + b.re, a.im + b.im};
}

template <class Pack>
STAGE Complex<Pack> operator-(Complex<Pack> a, Complex<Pack> b) {
  return {a.re - b.re, a.im - b.im};
}

template <class Pack, class Factor>
STAGE Complex<Pack> operator*(Complex<Pack> a, Factor factor) {
  return {a.re * factor, a.im * factor};
}

// sum += a b
template <class Pack, class Factor>
STAGE void add_product(Complex<Pack>& sum, Complex<Factor> a, Complex<Pack> b) {
  sum.re += a.re * b.re;
  sum.im += a.re * b.im;
  sum.re -= a.im * b.im;
  sum.im += a.im * b.re;
}

// sum += conj(a) b
template <class Pack>
STAGE void add_overlap(Complex<Pack>& sum, Complex<Pack> a, Complex<Pack> b) {
  sum.re += a.re * b.re;
  sum.im += a.re * b.im;
  sum.re += a.im * b.im;
  sum.im -= a.im * b.re;
}

// sum += |a|^2
template <class Pack>
STAGE void add_square(Pack& sum, Complex<Pack> a) {
  sum += a.re * a.re;
  sum += a.im * a.im;
}

template <class Mask, class Pack>
STAGE Complex<Pack> select(Mask mask, Complex<Pack> a, Complex<Pack> b) {
  return {mask ? a.re : b.re, mask ? a.im : b.im};
}

template <class Pack>
STAGE Pack smaller(Pack a, Pack b) {
  return a < b ? a : b;
}

template <class Pack>
STAGE Pack larger(Pack a, Pack b) {
  return a > b ? a : b;
}

template <class Pack>
STAGE Pack magnitude(Pack a) {
  return larger(a, -a);
}

// The pack whose lane l holds value(l).
template <class Team, class Function>
STAGE typename Team::Pack by_lane(Function value) {
  typename Team::Pack result{};
  for (int l = 0; l < Team::kWidth; ++l) set_lane(result, l, typename Team::Real(value(l)));
  return result;
}

// 1 / sqrt(square), or zero where the square has all but vanished.
template <class Team>
STAGE typename Team::Pack inverse_root(typename Team::Pack square) {
  using Real = typename Team::Real;
  return by_lane<Team>([&](int l) {
    const Real value = lane(square, l);
    return value > Real(1e-30) ? 1 / square_root(value) : Real(0);
  });
}

}  // namespace gpuamea::GPUAMEA_TARGET

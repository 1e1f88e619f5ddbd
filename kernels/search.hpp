// The jump time: Newton's method on -ln|psi(t)|^2, masked per column and kept in a bracket.
#pragma once
#include "krylov.hpp"

namespace gpuamea::GPUAMEA_TARGET {

constexpr int kMaxSearch = 80;  // enough for bisection alone to reach the last digit

template <class Team>
struct StepEnd {
  typename Team::Pack time;   // since the start of the step
  typename Team::Pack decay;  // -ln|psi|^2 at that time
  typename Team::Pack rate;   // its derivative
  typename Team::Mask jumps;
};

// How far the error estimate trusts each column's space, but no further than `left`.
template <class Team>
STAGE typename Team::Pack trusted_time(const Job& job,
                                       const KrylovSpace<typename Team::Pack>& space,
                                       typename Team::Pack left) {
  using Real = typename Team::Real;
  const auto& recurrence = space.recurrence;
  return by_lane<Team>([&](int l) {
    const Real margin = Real(job.krylov_tolerance) / larger(lane(recurrence.error, l), Real(1e-30));
    const Real stretch = exponential(logarithm(margin) / lane(recurrence.size, l));
    const Real time = smaller(lane(recurrence.aim, l) * stretch, lane(left, l));
    // After a breakdown the estimate allows any time: bound the series and the growth of y.
    const Real pace = lane(space.spread, l) / 256 - lane(recurrence.diagonal[0].im, l) / 8;
    return pace * time > 1 ? 1 / pace : time;
  });
}

// Finds where -ln|psi|^2 reaches `threshold`, or stops at `limit`. Leaves the coefficients in
// at_end.
template <class Team>
STAGE StepEnd<Team> search_jump(const Team& team, KrylovSpace<typename Team::Pack>& space,
                                typename Team::Pack threshold, typename Team::Pack limit) {
  using Pack = typename Team::Pack;
  using Real = typename Team::Real;
  using Mask = typename Team::Mask;
  const Pack resolution = space.negligible;
  const Pack zero{}, rate = Real(-2) * space.recurrence.diagonal[0].im;
  Pack lower = zero, upper = limit;
  Pack next = rate * limit > threshold ? threshold / rate : limit;
  Mask searching = zero == zero, crossed = !searching;
  StepEnd<Team> end{zero, zero, zero, crossed};
  rewind(team, space, searching, space.at_end);

  for (int iteration = 0; iteration < kMaxSearch && any(searching); ++iteration) {
    // Running a damped evolution far backwards would amplify rounding errors.
    const Mask retreats = (end.time - next) * space.spread > 1;
    if (any(retreats)) rewind(team, space, retreats, space.at_end);
    propagate(team, space, retreats ? next : next - end.time, space.at_end);
    end.time = next;

    const Norm<Pack> norm = norm_of(team, space, space.at_end);
    const Pack ratio = norm.square / space.gram[0].re;
    end.decay = rate * end.time - by_lane<Team>([&](int l) { return logarithm(lane(ratio, l)); });
    const Pack excess = end.decay - threshold;
    const Mask beyond = !(excess < 0);
    upper = beyond ? end.time : upper;
    lower = beyond ? lower : end.time;
    crossed = crossed | beyond;
    end.jumps = (magnitude(excess) <= resolution * larger(threshold, zero + 1)) |
                (crossed & (upper - lower <= resolution * upper));
    searching = searching & !end.jumps & (beyond | (end.time < limit));

    end.rate = rate - norm.slope / norm.square;
    const Pack newton = end.time - excess / end.rate;
    const Pack fallback = crossed ? (lower + upper) * Real(0.5) : limit;
    next = (newton > lower) & (newton < upper) ? newton : fallback;
    next = searching ? next : end.time;
  }
  end.jumps = end.jumps | (searching & crossed);
  return end;
}

}  // namespace gpuamea::GPUAMEA_TARGET

// The product of an operator with a state, as ladders that each act on one axis. A team runs one
// program on kWidth lanes; their arithmetic is the same whichever lanes share a tile.
#pragma once
#include "../numbers.hpp"
#include "plan.hpp"

namespace gpuamea::GPUAMEA_TARGET {

template <class Team>
struct LadderTile {
  using Number = Complex<typename Team::Real>;
  using Amplitude = Complex<typename Team::Pack>;

  Team team;
  const ci::Ladders& job;
  const ci::Program& program;
  Amplitude* workspace;
  i64 first_lane;
  int count;  // of its lanes
};

// The axes that a ladder leaves alone, as one index, and where that lies in both arrays.
struct Spectator {
  int inner_index, to, from;

  STAGE Spectator(const ci::Step& step, int index) {
    const int inner = int(step.inner), outer_index = index / inner;
    inner_index = index - outer_index * inner;
    to = outer_index * int(step.to_strings) * inner + inner_index;
    from = outer_index * int(step.from_strings) * inner + inner_index;
  }

  STAGE void advance(const ci::Step& step) {
    const int inner = int(step.inner);
    const bool wraps = ++inner_index == inner;
    to += wraps ? 1 + (int(step.to_strings) - 1) * inner : 1;
    from += wraps ? 1 + (int(step.from_strings) - 1) * inner : 1;
    inner_index = wraps ? 0 : inner_index;
  }
};

// All strings of the next kCount spectators, which share the loads of the links and the weights.
// Unless kLinks is zero, it is the number of links to a string.
template <int kCount, int kLinks, bool kAdds, class Team>
INLINED void link_strings(const LadderTile<Team>& tile, const ci::Step& step, Spectator& next) {
  using Number = typename LadderTile<Team>::Number;
  using Amplitude = typename LadderTile<Team>::Amplitude;
  Amplitude* to[kCount];
  const Amplitude* from[kCount];
  UNROLLED
  for (int k = 0; k < kCount; ++k) {
    to[k] = tile.workspace + step.to + next.to;
    from[k] = tile.workspace + step.from + next.from;
    next.advance(step);
  }
  const Number* const weights = static_cast<const Number*>(tile.job.weights) + step.first_weight;
  const ci::Link* link = tile.job.links + step.first_link;
  for (i64 row = 0; row < step.to_strings * step.inner; row += step.inner) {
    Amplitude sums[kCount];
    UNROLLED
    for (int k = 0; k < kCount; ++k) sums[k] = kAdds ? to[k][row] : Amplitude{};
    const int links = kLinks ? kLinks : int(step.links_per_string);
    UNROLLED
    for (int n = 0; n < links; ++n, ++link) {
      const Number weight = weights[link->weight];
      const i64 source = link->string * step.inner;
      UNROLLED
      for (int k = 0; k < kCount; ++k) add_product(sums[k], weight, from[k][source]);
    }
    UNROLLED
    for (int k = 0; k < kCount; ++k) to[k][row] = sums[k];
  }
}

template <int kLinks, bool kAdds, class Team>
PASS void link_spectators(const LadderTile<Team> tile, const ci::Step step) {
  constexpr int kAtOnce = Team::kRowsAtOnce;
  const int spectators = int(step.outer * step.inner), stride = tile.team.stride() * kAtOnce;
  int index = tile.team.first() * kAtOnce;
  Spectator next(step, index);
  for (; index + kAtOnce <= spectators; index += stride) {
    if (stride > kAtOnce) next = Spectator(step, index);
    link_strings<kAtOnce, kLinks, kAdds>(tile, step, next);
  }
  for (; index < spectators; ++index) link_strings<1, kLinks, kAdds>(tile, step, next);
}

template <bool kAdds, int kLinks = 6, class Team>
STAGE void apply_ladder(const LadderTile<Team>& tile, const ci::Step& step) {
  if constexpr (kLinks > 0) {
    if (step.links_per_string != kLinks) return apply_ladder<kAdds, kLinks - 1>(tile, step);
  }
  link_spectators<kLinks, kAdds>(tile, step);
}

// Where a lane begins in the matrix at this place of the arena.
template <class Team>
STAGE auto* lane_start(const LadderTile<Team>& tile, const ci::Step& step, i64 matrix, int lane) {
  const i64 own = tile.first_lane + (lane < tile.count ? lane : 0);
  auto* const arena = static_cast<typename LadderTile<Team>::Number*>(tile.job.arena);
  return arena + matrix + own * (tile.program.lanes_are_rows ? step.row_stride : 1);
}

template <class Team>
PASS void load_lanes(const LadderTile<Team>& tile, const ci::Step& step) {
  const typename LadderTile<Team>::Number* sources[Team::kWidth];
  for (int l = 0; l < Team::kWidth; ++l) sources[l] = lane_start(tile, step, step.from, l);
  auto* const into = tile.workspace + step.to;
  if (tile.program.lanes_are_rows) {
    tile.team.load(sources, int(step.inner), into);
  } else {
    tile.team.load_columns(sources[0], step.row_stride, int(step.inner), into, tile.count);
  }
}

template <class Team>
PASS void store_lanes(const LadderTile<Team>& tile, const ci::Step& step) {
  typename LadderTile<Team>::Number* destinations[Team::kWidth];
  for (int l = 0; l < Team::kWidth; ++l) destinations[l] = lane_start(tile, step, step.to, l);
  const auto* const from = tile.workspace + step.from;
  if (tile.program.lanes_are_rows) {
    const auto row = [=](int r) -> const auto& { return from[r]; };
    tile.team.store(row, int(step.inner), destinations, tile.count);
  } else {
    tile.team.store_columns(from, int(step.inner), destinations[0], step.row_stride, tile.count);
  }
}

template <class Team>
STAGE void run_program(const LadderTile<Team>& tile) {
  for (i64 number = tile.program.first_step; number < tile.program.end_step; ++number) {
    const ci::Step& step = tile.job.steps[number];
    if (step.action == ci::kLoad) load_lanes(tile, step);
    if (step.action == ci::kStore) store_lanes(tile, step);
    if (step.action == ci::kLadder) apply_ladder<false>(tile, step);
    if (step.action == ci::kAddLadder) apply_ladder<true>(tile, step);
    tile.team.sync();
  }
}

}  // namespace gpuamea::GPUAMEA_TARGET

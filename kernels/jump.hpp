// Quantum jumps: a random number picks a point within the total rate, and the channels are weighed
// in turn until their sum has passed it. The product of that channel is kept as the new state.
#pragma once
#include "philox.hpp"
#include "tile.hpp"

namespace gpuamea::GPUAMEA_TARGET {

constexpr int kMaxChannels = 64;
constexpr double kDark = 1e-30;  // a channel of no more weight is never chosen

// The sum of all channels' weights, as the Krylov space has it, and a bound on its error.
template <class Pack>
struct TotalRate {
  Pack estimate, slack;
};

// Returns |L Theta|^2, and writes L Theta into the columns of `keep`. Components made by an odd
// operator take a minus sign, and one that has no sector to come from is zero.
template <class Team>
PASS typename Team::Pack apply_channel(const Tile<Team>& tile, int op, typename Team::Mask keep,
                                       const Complex<typename Team::Pack>* state,
                                       Complex<typename Team::Pack>* into) {
  using Amplitude = Complex<typename Team::Pack>;
  using Real = typename Team::Real;
  typename Team::Pack weight[1] = {};
  const auto write = [keep](Amplitude& place, Amplitude amplitude) {
    if constexpr (Team::kWidth > 1) {
      place = select(keep, amplitude, place);
    } else if (keep) {
      place = amplitude;
    }
  };
  for (int c = 0; c < tile.job.components; ++c) {
    const auto jump = tile.rows_of(op, tile.sector_of(c));
    const Real sign = tile.job.component_shift[c] != 0 ? -1 : 1;
    const int rows = tile.dimension(tile.sector_of(c, tile.target(op, tile.sector)));
    const Amplitude* source = tile.nearby(state + tile.offset(c), tile.sector_of(c));
    Amplitude* result = into + tile.offset(c);
    jump.multiply(tile.team, source, [&](int r, Amplitude amplitude) {
      add_square(weight[0], amplitude);
      write(result[r], amplitude * sign);
    });
    for (int r = jump.rows + tile.team.first(); r < rows; r += tile.team.stride())
      write(result[r], Amplitude{});
  }
  tile.team.sum(weight);
  return weight[0];
}

// The channel that `uniform` selects in lane l, or -1 if rounding asked a dark state to jump.
template <class Pack>
STAGE int choose_channel(const Pack* weights, int channels, int l, double uniform) {
  double total = 0, passed = 0;
  for (int k = 0; k < channels; ++k) total += lane(weights[k], l);
  int chosen = -1;
  for (int k = 0; k < channels && passed <= uniform * total; ++k) {
    if (lane(weights[k], l) > kDark) chosen = k;
    passed += lane(weights[k], l);
  }
  return chosen;
}

// Returns the channel of each column that `jumps`, or -1, and leaves its product in `into`.
//
// The search ends early only where the choice is the same for every total within the slack. Else
// all channels are weighed, so that a rare one is chosen as often as it should be.
template <class Team>
STAGE typename Team::Pack search_channels(const Tile<Team>& tile, typename Team::Mask jumps,
                                          typename Team::Pack uniform,
                                          TotalRate<typename Team::Pack> total,
                                          typename Team::Pack* weights,
                                          const Complex<typename Team::Pack>* state,
                                          Complex<typename Team::Pack>* into) {
  using Pack = typename Team::Pack;
  using Real = typename Team::Real;
  using Mask = typename Team::Mask;
  const int channels = tile.job.channels;
  const Pack aim = uniform * total.estimate, slack = uniform * total.slack;
  Pack passed{}, kept = Pack{} - 1;
  Mask searching = jumps, unsure = jumps;
  for (int k = 0; k < channels && any(unsure); ++k) {
    const Pack weight = apply_channel(tile, 1 + k, searching, state, into);
    if (tile.team.own_part().leader()) weights[k] = weight;
    kept = searching ? Pack{} + Real(k) : kept;
    const Pack next = passed + weight;
    const Mask clear_of_start = (passed <= aim - slack) | (passed == 0);
    unsure = unsure & !(searching & clear_of_start & (next > aim + slack) & (weight > Real(kDark)));
    searching = searching & !(next > aim);
    passed = next;
  }
  tile.team.own_part().sync();
  const Pack choice = by_lane<Team>([&](int l) {
    return lane(unsure, l) ? choose_channel(weights, channels, l, lane(uniform, l)) : lane(kept, l);
  });
  for (int k = 0; k < channels && any(choice != kept); ++k) {
    const Mask missed = (choice == Real(k)) & (choice != kept);
    if (any(missed)) apply_channel(tile, 1 + k, missed, state, into);
  }
  return choice;
}

// Lets the columns of `jumps` jump. Their new state is `into` times the factor that is returned,
// which is zero for the others. `weights` is shared scratch.
template <class Team>
STAGE typename Team::Pack jump(const Tile<Team>& tile, typename Team::Mask jumps,
                               TotalRate<typename Team::Pack> total, typename Team::Pack* weights,
                               const Complex<typename Team::Pack>* state,
                               Complex<typename Team::Pack>* into,
                               Trajectory (&columns)[Team::kWidth]) {
  using Pack = typename Team::Pack;
  const Pack uniform = by_lane<Team>([&](int l) {
    if (l >= tile.count || !lane(jumps, l)) return -1.0;
    const Uniforms uniforms = draw(tile.job, tile.members[l], columns[l].draws);
    columns[l].jump_threshold = -logarithm(uniforms.second);
    return uniforms.first;
  });
  const Pack choice = search_channels(tile, uniform >= 0, uniform, total, weights, state, into);
  const Pack weight = by_lane<Team>([&](int l) {
    const int channel = int(lane(choice, l));
    if (channel < 0) return typename Team::Real(0);
    Trajectory& column = columns[l];
    column.channel = channel;
    ++column.jumps;
    if (tile.job.counted && tile.team.leader()) {
      record_of(tile.job, tile.members[l], column.next_sample)[tile.job.record_size - 1] +=
          tile.job.counted[channel];
    }
    const int target = tile.target(1 + channel, tile.sector);
    // Only the other components of a multi-state can take psi out of its last sector.
    if (target < 0) column.weight = 0;
    if (target >= 0) column.sector = target;
    return lane(weights[channel], l);
  });
  return inverse_root<Team>(weight);
}

}  // namespace gpuamea::GPUAMEA_TARGET

// Quantum jumps: weigh the channels, choose one per column, apply it.
#pragma once
#include "philox.hpp"
#include "tile.hpp"

namespace gpuamea::GPUAMEA_TARGET {

constexpr int kMaxChannels = 64;

// |L Theta|^2, summed over the components.
template <class Team>
PASS typename Team::Pack channel_weight(const Tile<Team>& tile, int op,
                                        const Complex<typename Team::Pack>* state) {
  typename Team::Pack weight[1] = {};
  for (int c = 0; c < tile.job.components; ++c) {
    const auto jump = tile.rows_of(op, tile.sector_of(c));
    jump.multiply(tile.team, state + tile.offset(c),
                  [&](int, auto row) { add_square(weight[0], row); });
  }
  tile.team.sum(weight);
  return weight[0];
}

// Writes factor * L Theta into the columns of `mask`. Components made by an odd operator take a
// minus sign, and one that has no sector to come from is zero.
template <class Team>
PASS void apply_channel(const Tile<Team>& tile, int op, typename Team::Mask mask,
                        typename Team::Pack factor, const Complex<typename Team::Pack>* state,
                        Complex<typename Team::Pack>* into) {
  using Amplitude = Complex<typename Team::Pack>;
  for (int c = 0; c < tile.job.components; ++c) {
    const auto jump = tile.rows_of(op, tile.sector_of(c));
    const auto signed_factor = tile.job.component_shift[c] != 0 ? -factor : factor;
    const int rows = tile.dimension(tile.sector_of(c, tile.target(op, tile.sector)));
    Amplitude* result = into + tile.offset(c);
    jump.multiply(tile.team, state + tile.offset(c), [&](int r, Amplitude amplitude) {
      result[r] = select(mask, amplitude * signed_factor, result[r]);
    });
    for (int r = jump.rows + tile.team.first(); r < rows; r += tile.team.stride()) {
      result[r] = select(mask, Amplitude{}, result[r]);
    }
  }
}

template <class Team>
PASS void copy_columns(const Tile<Team>& tile, typename Team::Mask mask,
                       const Complex<typename Team::Pack>* state,
                       Complex<typename Team::Pack>* into) {
  for (int c = 0; c < tile.job.components; ++c) {
    const i64 end = tile.offset(c) + tile.dimension(tile.sector_of(c));
    for (i64 r = tile.offset(c) + tile.team.first(); r < end; r += tile.team.stride()) {
      into[r] = select(mask, state[r], into[r]);
    }
  }
}

// The channel that `uniform` selects in lane l, or -1 if rounding asked a dark state to jump.
template <class Pack>
STAGE int choose_channel(const Pack* weights, int channels, int l, double uniform) {
  double total = 0, passed = 0;
  for (int k = 0; k < channels; ++k) total += lane(weights[k], l);
  int chosen = -1;
  for (int k = 0; k < channels && passed <= uniform * total; ++k) {
    if (lane(weights[k], l) > 1e-30) chosen = k;
    passed += lane(weights[k], l);
  }
  return chosen;
}

// Writes `state` to `into`, after a jump in the columns of `jumps`. `weights` is shared scratch.
template <class Team>
STAGE void jump(const Tile<Team>& tile, typename Team::Mask jumps, typename Team::Pack* weights,
                const Complex<typename Team::Pack>* state, Complex<typename Team::Pack>* into,
                Trajectory (&columns)[Team::kWidth]) {
  using Pack = typename Team::Pack;
  const int channels = tile.job.channels;
  for (int k = 0; k < channels; ++k) {
    const Pack weight = channel_weight(tile, 1 + k, state);
    if (tile.team.own_part().leader()) weights[k] = weight;
  }
  tile.team.own_part().sync();

  const Pack choice = by_lane<Team>([&](int l) {
    if (l >= tile.count) return -2;
    if (!lane(jumps, l)) return -1;
    Trajectory& column = columns[l];
    const Uniforms uniforms = draw(tile.job, tile.members[l], column.draws);
    column.jump_threshold = -logarithm(uniforms.second);
    const int channel = choose_channel(weights, channels, l, uniforms.first);
    if (channel < 0) return -1;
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
    return channel;
  });

  if (any(choice == -1)) copy_columns(tile, choice == -1, state, into);
  for (int k = 0; k < channels; ++k) {
    const typename Team::Mask chosen = choice == typename Team::Real(k);
    if (any(chosen))
      apply_channel(tile, 1 + k, chosen, inverse_root<Team>(weights[k]), state, into);
  }
  tile.team.sync();
}

}  // namespace gpuamea::GPUAMEA_TARGET

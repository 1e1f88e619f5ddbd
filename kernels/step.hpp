// One step of a tile: every column goes on to its jump, its horizon, or the end of its Krylov
// space.
#pragma once
#include "jump.hpp"
#include "measure.hpp"
#include "prepare.hpp"
#include "search.hpp"

namespace gpuamea::GPUAMEA_TARGET {

template <class Pack>
struct StepMemory {
  KrylovSpace<Pack> space;
  Pack channel_weights[kMaxChannels];
};

// Measures a multi-state at every sampling time that the step passed, from the same Krylov space.
template <class Team>
STAGE void sample_in_passing(const Tile<Team>& tile, KrylovSpace<typename Team::Pack>& space,
                             Trajectory (&columns)[Team::kWidth]) {
  using Pack = typename Team::Pack;
  const Job& job = tile.job;
  Pack reached{};
  rewind(tile.team.own_part(), space, reached == reached, space.at_sample);
  while (true) {
    const Pack elapsed = by_lane<Team>([&](int l) {
      const Trajectory& column = columns[l];
      if (l >= tile.count || !sample_due(job, column.next_sample, column.time)) return -1.0;
      const double start = trajectory(job, tile.members[l]).time;
      return larger(column.next_sample * job.sample_step - start, 0.0);
    });
    const typename Team::Mask due = elapsed >= 0;
    if (!any(due)) return;
    propagate(tile.team.own_part(), space, due ? elapsed - reached : Pack{}, space.at_sample);
    reached = due ? elapsed : reached;
    form_state(tile, space, space.at_sample, tile.spare());
    measure_correlations(tile, due, tile.spare(), columns);
    for (int l = 0; l < tile.count; ++l) columns[l].next_sample += lane(due, l) ? 1 : 0;
  }
}

// weight |psi| |phi| bounds all that a realisation can still add. Below the cutoff it goes on with
// probability p at weight 1/p; with no signal left it ends, and counts as zero from then on.
template <class Team>
STAGE void play_roulette(const Tile<Team>& tile, const Complex<typename Team::Pack>* state,
                         Trajectory (&columns)[Team::kWidth]) {
  using Pack = typename Team::Pack;
  Pack main{}, others{};
  for (int c = 0; c < tile.job.components; ++c) {
    const Pack square =
        squared_norm(tile.team, state + tile.offset(c), tile.dimension(tile.sector_of(c)));
    (c == 0 ? main : others) += square;
  }
  for (int l = 0; l < tile.count; ++l) {
    Trajectory& column = columns[l];
    const double signal = column.weight * square_root(double(lane(main, l)) * lane(others, l));
    if (signal == 0) column.weight = 0;
    if (signal == 0 || signal >= tile.job.roulette_cutoff) continue;
    const double survival = signal / (2 * tile.job.roulette_cutoff);
    const bool survives = draw(tile.job, tile.members[l], column.draws).first < survival;
    column.weight = survives ? column.weight / survival : 0;
  }
}

// A bound on the error of the decay rate that the space gives. That error is an overlap of the
// state with its residual, which is at most the state's error times the size of H_eff.
template <class Team>
STAGE typename Team::Pack rate_slack(const Job& job,
                                     const KrylovSpace<typename Team::Pack>& space) {
  using Real = typename Team::Real;
  const auto size = space.spread + magnitude(space.recurrence.diagonal[0].re) +
                    magnitude(space.recurrence.diagonal[0].im);
  return size * (Real(2 * job.krylov_tolerance) + Real(10) * space.negligible);
}

// Finds where the step ends, and takes the clocks there.
template <class Team>
STAGE StepEnd<Team> advance_clocks(const Tile<Team>& tile,
                                   KrylovSpace<typename Team::Pack>& space) {
  using Pack = typename Team::Pack;
  const Job& job = tile.job;
  const auto stored = [&](int l) -> const Trajectory& { return trajectory(job, tile.members[l]); };
  const Pack left = by_lane<Team>([&](int l) { return horizon(job, stored(l)) - stored(l).time; });
  const Pack threshold = by_lane<Team>([&](int l) { return stored(l).jump_threshold; });
  const StepEnd<Team> end =
      search_jump(tile.team.own_part(), space, threshold, trusted_time<Team>(job, space, left));
  Trajectory columns[Team::kWidth];
  tile.read(columns);
  for (int l = 0; l < tile.count; ++l) {
    Trajectory& column = columns[l];
    const double stop = horizon(job, column), time = column.time + lane(end.time, l);
    column.time = lane(end.time, l) >= lane(left, l) ? stop : smaller(time, stop);
    column.jump_threshold -= lane(end.decay, l);
  }
  if (job.components > 1) sample_in_passing(tile, space, columns);
  tile.write(columns, &Trajectory::time, &Trajectory::jump_threshold, &Trajectory::next_sample);
  return end;
}

// Everything that follows the Arnoldi process.
template <class Team>
STAGE void finish_step(const Tile<Team>& tile, StepMemory<typename Team::Pack>& memory) {
  using Pack = typename Team::Pack;
  const Job& job = tile.job;
  KrylovSpace<Pack>& space = memory.space;
  close_space(tile, space);
  const StepEnd<Team> end = advance_clocks(tile, space);
  Complex<Pack>* state = tile.vector(0);
  form_state(tile, space, space.at_end, state);

  Trajectory columns[Team::kWidth];
  tile.read(columns);
  if (job.components > 1) play_roulette(tile, state, columns);
  Complex<Pack>* jumped = tile.vector(1);
  Pack factor{};
  if (any(end.jumps)) {
    const TotalRate<Pack> total{end.rate, rate_slack<Team>(job, space)};
    factor = jump(tile, end.jumps, total, memory.channel_weights, state, jumped, columns);
  }
  const auto row = [state, jumped, factor](i64 r) {
    if constexpr (Team::kWidth == 1) return factor > 0 ? jumped[r] * factor : state[r];
    return select(factor > 0, jumped[r] * factor, state[r]);
  };
  tile.store(row, columns);
  tile.write(columns, &Trajectory::sector, &Trajectory::jump_threshold, &Trajectory::weight,
             &Trajectory::draws, &Trajectory::jumps, &Trajectory::channel);
}

// Until the Gram matrix needs it, the scratch holds the values of H_eff's entries, if they fit.
template <class Team>
STAGE const Complex<typename Team::Real>* stage_hopping_values(const Tile<Team>& tile) {
  if constexpr (Team::kHasSharedMemory) {
    const Team part = tile.team.own_part();
    const int count = tile.job.value_start[1];
    if (count > tile.job.scratch_rows) return nullptr;
    const auto hopping = tile.rows_of(0, tile.sector);
    for (int k = part.first(); k < count; k += part.stride())
      tile.scratch[k] = hopping.value(2 * k);
    return tile.scratch;
  }
  return nullptr;
}

template <class Team>
STAGE void step_tile(const Tile<Team>& tile, StepMemory<typename Team::Pack>& memory) {
  auto& recurrence = memory.space.recurrence;
  const auto* nearby_values = stage_hopping_values(tile);
  begin_arnoldi(tile, recurrence);
  const auto multiply = [&](int component, const auto* vector, auto use) {
    const int sector = tile.sector_of(component);
    auto hopping = tile.rows_of(0, sector);
    hopping.nearby_values = nearby_values;
    hopping.multiply(tile.team, tile.nearby(vector, sector, tile.job.value_start[1]), use);
  };
  while (wants_more(tile.job, recurrence)) extend_arnoldi(tile, recurrence, multiply);
  finish_step(tile, memory);
}

}  // namespace gpuamea::GPUAMEA_TARGET

// Hands a launch's work to whichever team is free. Each trajectory's steps are cut into turns, and
// the tickets go round the trajectories, so that no team idles while others work off a second one.
// Which team takes a turn changes no bit of the result.
#pragma once
#include "../job.hpp"

namespace gpuamea::GPUAMEA_TARGET {

constexpr int kStepsOfATurn = 4;  // a ticket costs two barriers, and a step has dozens

template <class Team>
struct Queue {
  const Job& job;
  Team team;
  int first, count;  // of the trajectories
  int steps;         // that each may take

  STAGE int teams() const { return gridDim.x / team.parts(); }

  // With a team for each trajectory, there is nothing to share out.
  STAGE int turns() const {
    return count <= teams() || steps == 0 ? 1 : (steps + kStepsOfATurn - 1) / kStepsOfATurn;
  }

  STAGE int index(int ticket) const { return first + ticket % count; }
  STAGE int turn(int ticket) const { return ticket / count; }

  STAGE int steps_of(int ticket) const {
    return turn(ticket) + 1 < turns() ? kStepsOfATurn : steps - turn(ticket) * kStepsOfATurn;
  }

  // The next ticket, once the trajectory's turn before it is over; or -1. That turn is in the hands
  // of a team that is running, so the wait ends. The last team to draw sets the counter back.
  STAGE int draw() const {
    const int tickets = count * turns();
    volatile u32& own = job.tickets[1 + blockIdx.x / team.parts()];
    if (team.leader()) {
      const int ticket = atomicInc(job.tickets, tickets + teams() - 1);
      const volatile u32& had = job.turns[index(ticket)];
      while (ticket < tickets && int(had) != turn(ticket)) __nanosleep(200);
      own = ticket;
      __threadfence();
    }
    team.sync();
    const int ticket = own;
    return ticket < tickets ? ticket : -1;
  }

  STAGE void finish(int ticket) const {
    team.sync();
    if (team.leader()) {
      __threadfence();
      volatile u32& had = job.turns[index(ticket)];
      had = (turn(ticket) + 1) % turns();
    }
  }
};

}  // namespace gpuamea::GPUAMEA_TARGET

"""One rank's batches, and how they run through an epoch."""

import time
from abc import ABC, abstractmethod

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.solvers.trajectories.backends.base import Allowance
from gpuamea.solvers.trajectories.batch import Batch, PlacedOperators, Stream
from gpuamea.solvers.trajectories.measures.correlations import Branching
from gpuamea.solvers.trajectories.measures.evolution import Evolution
from gpuamea.solvers.trajectories.measures.measurement import Epoch, Measurement
from gpuamea.solvers.trajectories.philox import uniforms

STREAMS_PER_STAGE = 4  # jumps, starting states, and the jumps of multi-states
_TIME_QUANTUM = 2.0**-20  # whole multiples add up to the same total in any order


class Sampler(ABC):
    """Everything that changes is in `batches`, so a checkpoint needs nothing else."""

    def __init__(
        self, measurement: Measurement, operators: PlacedOperators, stream: Stream
    ) -> None:
        self.measurement, self.plan, self.stream = measurement, operators.plan, stream
        self.scale = measurement.dynamics.energy_scale
        self.plain = Batch(operators, stream)
        self.batches = {"plain": self.plain}
        self.recording = self._recording_batch()
        self.recording.allocate_records(measurement.slots, measurement.record_size(self.plan))
        if measurement.counted is not None:
            self.recording.job |= operators.backend.place({"counted": measurement.counted})
        self.step = measurement.sample_step * self.scale
        self.epoch = Epoch(0, 0)

    def _recording_batch(self) -> Batch:
        return self.plain

    def start(self) -> None:
        """Draws a new Slater determinant for every trajectory."""
        probabilities = self.measurement.start.probabilities
        modes = np.arange(len(probabilities))
        draws = self.plain.read_table()["started"][:, None] * len(modes) + modes
        numbers = np.array(self.stream.numbers, int)[:, None]
        drawn = uniforms(self.stream.seed, self.stream.index + 1, numbers, draws)[0]
        self.plain.start_slater(self.plan.first_extra + modes, drawn < probabilities)

    def open(self, epoch: Epoch, krylov_tolerance: float) -> None:
        self.epoch, self.until = epoch, (epoch.end_sample - 1) * self.step
        if epoch.slots > self.recording.job["slots"]:
            self.recording.allocate_records(epoch.slots, self.recording.job["record_size"])
        for batch in self.batches.values():
            batch.set_accuracy(krylov_tolerance)
        self.recording.job |= {
            "sample_step": self.step,
            "first_sample": epoch.first_sample,
            "end_sample": epoch.end_sample,
            "samples_per_slot": epoch.samples_per_slot,
            "skips_potentials": not self.measurement.needs_potentials,
            "first_controlled_sample": self.measurement.first_controlled_sample,
        }

    @abstractmethod
    def advance(self, seconds: float) -> bool:
        """Works for about that long, and says whether the epoch is over."""

    def counters(self) -> Array:
        """The simulated time in quanta, the jumps, and the sample that all have reached."""
        tables = [batch.read_table() for batch in self.batches.values()]
        quanta = sum(
            int(np.round((t["elapsed"] + t["time"]) / _TIME_QUANTUM).astype(object).sum())
            for t in tables
        )
        reached = self.recording.read_table()["next_sample"].min(initial=2**62)
        return np.array([quanta, sum(int(t["jumps"].sum()) for t in tables), int(reached)], object)

    def simulated_time(self, quanta: int) -> float:
        return quanta * _TIME_QUANTUM / self.scale


class SteadySampler(Sampler):
    def start(self) -> None:
        """Takes the first sample too, so that a run has a result however early it ends."""
        super().start()
        self.plain.advance(Allowance())

    def advance(self, seconds: float) -> bool:
        self.plain.update(until=self.until)
        return self.plain.advance(Allowance(seconds)) == 0


class EvolutionSampler(Sampler):
    def advance(self, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while self.plain.size:
            if self.plain.advance(Allowance(deadline - time.monotonic())):
                return False
            table = self.plain.read_table()
            if table["started"][0] == self.epoch.realisations:
                break
            super().start()
            self.plain.update(
                until=self.until,
                started=table["started"] + 1,
                elapsed=table["elapsed"] + table["time"],
            )
        return True

    def start(self) -> None:
        """Each realisation has a start of its own."""


class CorrelationSampler(Sampler):
    """Each multi-state branches off its own parent again as soon as a realisation has ended."""

    measurement: Branching

    def _recording_batch(self) -> Batch:
        stream = Stream(self.stream.seed, self.stream.index + 2, self.stream.numbers)
        batch = Batch(self.plain.operators, stream, self.measurement.components(self.plan))
        batch.job["roulette_cutoff"] = self.measurement.roulette_cutoff
        self.batches["multi"] = batch
        return batch

    def advance(self, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while True:
            table = self.recording.read_table()
            # Each by its own end, since the window may have grown after it began.
            unfinished = (table["next_sample"] - 0.5) * self.step < table["until"]
            running = (table["weight"] != 0) & unfinished
            unstarted = self.epoch.realisations - table["started"]
            restart = ~running & (unstarted > 0)
            if restart.any() and not self._branch(table, restart, deadline):
                return False
            active = int(np.count_nonzero(running | restart))
            more_to_come = np.any(unstarted > restart)
            # Once a quarter have ended, new realisations fill up the tiles again.
            least = active * 3 // 4 if more_to_come else 0
            allowance = Allowance(deadline - time.monotonic(), least_active=least)
            if self.recording.advance(allowance) == 0 and not more_to_come:
                return True
            if time.monotonic() > deadline:
                return False

    def _branch(self, table: Array, which: Array, deadline: float) -> bool:
        started = table["started"][which]
        times = self.measurement.branching_times(started) + self.measurement.delay(self.epoch)
        self.plain.update(which, until=times * self.scale)
        if self.plain.advance(Allowance(deadline - time.monotonic())):
            return False
        elapsed = (table["elapsed"] + table["time"])[which]
        self.recording.update(
            which, time=0, until=self.until, next_sample=0, started=started + 1, elapsed=elapsed
        )
        self.recording.branch(self.plain, which)
        return True


def make_sampler(measurement: Measurement, operators: PlacedOperators, stream: Stream) -> Sampler:
    if isinstance(measurement, Branching):
        return CorrelationSampler(measurement, operators, stream)
    kind = EvolutionSampler if isinstance(measurement, Evolution) else SteadySampler
    return kind(measurement, operators, stream)

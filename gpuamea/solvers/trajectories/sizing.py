"""How many trajectories a batch gets, whether they fit, and how long each must run."""

import numpy as np

from gpuamea.base.limits import available_memory, require_memory
from gpuamea.base.options import Effort
from gpuamea.runtime.ranks import Ranks
from gpuamea.solvers.trajectories.backends.base import Backend
from gpuamea.solvers.trajectories.batch import layout
from gpuamea.solvers.trajectories.measures.correlations import Branching
from gpuamea.solvers.trajectories.measures.evolution import Evolution
from gpuamea.solvers.trajectories.measures.measurement import Measurement, Realisations
from gpuamea.solvers.trajectories.measures.steady import BURN_IN
from gpuamea.statistics.series import LEAST_UNITS, MOST_BLOCKS
from gpuamea.statistics.tally import group_starts

_MOST_FILLINGS = 4  # of a GPU; with several, its teams wait less for the slowest
_FEWEST = 16
FEWEST_REALISATIONS = LEAST_UNITS
_TALLY_COPIES = 6  # that an analysis holds at once
# Set by judgement:
_CPU_BATCHES = {20_000: 256, 50_000: 128, np.inf: 64}  # for sectors of fewer rows than the key
_SMALL_SECTOR = 1000  # rows, up to which an effort's smaller batch is not taken
_SPARE_MEMORY = 0.2  # of what the operators leave free on a GPU
_BRANCH_COST, _EVOLUTION_COST = 1.5, 2  # of their simulated time, against that of a steady state


def batch_size(
    measurement: Measurement,
    backend: Backend,
    ranks: Ranks,
    wanted: int | None,
    stored: int = 0,
    effort: Effort | None = None,
) -> int:
    """The trajectories over all ranks: those of a `stored` stage, `wanted`, or a default. Raises
    InputError if they do not fit.

    Every trajectory pays a burn-in, so a CPU takes just enough to fill its tiles. GPUs take as many
    as the tolerance can keep busy beyond their burn-in, up to what fills them a few times.
    """
    plan = measurement.plan()
    backend = backend.fitted_to(plan.largest_sector)
    components = len(measurement.components(plan))
    sizes = layout(plan, backend, components)
    amplitude = backend.complex.itemsize
    record = 8 * measurement.most_slots * measurement.record_size(plan)
    column = sizes["component_rows"] * amplitude * (components + (components > 1)) + record
    batches = [sizes, layout(plan, backend, 1)] if components > 1 else [sizes]
    more_overlaps = sizes["overlap_rows"] * (backend.parts(plan.largest_sector) - 1)
    rows = sum(batch["workspace_stride"] for batch in batches) + more_overlaps
    workspace = rows * backend.lanes * amplitude

    def on_backend(trajectories: int) -> int:
        own = -(-trajectories // ranks.size)
        teams = backend.teams(own, plan.largest_sector)
        return backend.operator_memory(plan) + own * column + teams * workspace

    # The errors of a function of time come from the spread of the trajectories alone.
    fewest = FEWEST_REALISATIONS if isinstance(measurement, Realisations) else 1
    free = backend.free_memory() // backend.sharing(ranks.node_size)
    if stored:
        trajectories = stored
    elif wanted is not None:
        trajectories = max(wanted, fewest)
    elif backend.name == "cpu":
        alone = max(batch for limit, batch in _CPU_BATCHES.items() if plan.largest_sector < limit)
        alone = min(alone, measurement.cpu_trajectories(effort.tolerance if effort else None))
        if effort and effort.batch and plan.largest_sector > _SMALL_SECTOR:
            alone = min(alone, effort.batch)
        trajectories = max(alone, alone // 2 * ranks.size)
    else:
        filling = backend.filling(plan.largest_sector) * ranks.size
        useful = measurement.useful_trajectories(effort.tolerance if effort else None)
        fewest = max(fewest, min(_FEWEST, filling), ranks.size)
        fillings = int(np.clip(useful // (4 * filling), 1, _MOST_FILLINGS))
        trajectories = max(min(useful, filling * fillings), fewest, LEAST_UNITS)
        room = free - _SPARE_MEMORY * max(free - backend.operator_memory(plan), 0)
        while trajectories >= 2 * fewest and on_backend(trajectories) > room:
            trajectories //= 2
    trajectories = min(ranks.all_gather(trajectories))

    def check() -> None:
        what = f"a run with {plan.dynamics.system.modes} modes and {trajectories} trajectories"
        if ranks.node_size > 1:
            what += f", on each of {ranks.node_size} ranks of a node,"
        remedy = "use fewer modes, --trajectories or --threads, or --precision single"
        slots = max(measurement.most_slots, MOST_BLOCKS) / measurement.most_slots
        tally = _TALLY_COPIES * len(group_starts(trajectories)) * record * slots
        on_host = tally / ranks.node_size
        if backend.name == "cpu":
            require_memory(on_backend(trajectories) + on_host, what, remedy, free)
        else:
            require_memory(on_backend(trajectories), f"on the GPU, {what}", remedy, free)
            free_on_host = available_memory() // ranks.node_size
            require_memory(plan.memory + on_host, what, remedy, free_on_host)

    ranks.on_each(check)
    return trajectories


def first_realisation(measurement: Measurement) -> float:
    """The simulated time, weighted by the size of the state, that each trajectory needs before
    there is any result."""
    if isinstance(measurement, Branching):
        start = float(measurement.branching_times(np.zeros(1))[0])
        return start + _BRANCH_COST * measurement.component_count * float(measurement.times[-1])
    if isinstance(measurement, Evolution):
        return _EVOLUTION_COST * float(measurement.times[-1])
    return 0.0


def least_time(measurement: Measurement) -> float:
    """The same before a result can be trusted. A steady state must be seen to be stationary."""
    return first_realisation(measurement) or 2 * BURN_IN * measurement.relaxation.time

"""All that the kernels do for one product. A plan depends only on the shapes of the operator and
of the spaces, so the points of a sweep share it."""

from collections import defaultdict
from functools import lru_cache

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.interruptions import look_up
from gpuamea.solvers.ci.product import copies
from gpuamea.solvers.ci.product.programs import (
    Links,
    Matrix,
    Program,
    ProgramWriter,
    junctions,
    padded,
)
from gpuamea.solvers.ci.product.routes import INPUT, OUTPUT, SIDES, Passes, Route, weight_run
from gpuamea.solvers.ci.states.maps import hermitian_conjugation, image_sector, is_odd
from gpuamea.solvers.ci.states.packing import Packing
from gpuamea.solvers.ci.states.space import KEPT_SHAPES, Label, Sector, moved

Item = tuple[int, Sector]  # a sector of a slot
Feeds = dict[Item, set[Item]]  # what a pass writes, and what it reads for that


class Plan:
    """Made by `plan_of`. If it `adds_mirror`, the result is Aρ + (Aρ)†."""

    def __init__(self, passes: Passes, source: Packing, target: Packing, adds_mirror: bool) -> None:
        self.halves, self.arena_size = source.space.halves, 0
        self._shape, self._links = source.space.shape, Links(weight_run(self.halves))
        self._matrices: dict[Item, Matrix] = {}
        self._steps: list[tuple[int, ...]] = []
        conjugation, results = hermitian_conjugation(self.halves), set(target.stored)
        if adds_mirror:
            results |= {image_sector(self.halves, conjugation, sector) for sector in results}
        feeds = self._feeds(passes, set(source.space.sectors), results)

        inputs = {own for fed in feeds for read in fed.values() for slot, own in read if not slot}
        inputs |= {source.origins[sector][0] for sector in inputs if sector in source.origins}
        for sector in sorted(inputs):
            self._allot((INPUT, sector))
        self.unpacking = copies.unpacking(source, self._slot(INPUT))

        self.passes = list(map(self._programs, SIDES, passes, feeds))
        self.steps, self.links = np.array(self._steps, np.int64), self._links.table()
        self._steps.clear()

        self.collecting = copies.collecting(target, self._slot(OUTPUT), adds_mirror)

    def _feeds(self, passes: Passes, given: set[Sector], results: set[Sector]) -> list[Feeds]:
        """Only what the results need, and what the given sectors reach."""
        needed, demands = {(OUTPUT, sector) for sector in results}, []
        for side, routes in zip(SIDES[::-1], passes[::-1], strict=True):
            demands.append(self._demands(side, routes, needed))
            needed = needed.union(*demands[-1].values())
        reached, feeds = {(INPUT, sector) for sector in given}, []
        for demand in reversed(demands):
            feeds.append({item: read & reached for item, read in demand.items() if read & reached})
            reached |= set(feeds[-1])
        for sector in results:
            if (OUTPUT, sector) not in reached:
                feeds[-1][OUTPUT, sector] = set()
        return feeds

    def _demands(self, side: int, routes: tuple[Route, ...], needed: set[Item]) -> Feeds:
        ways: dict[int, set[tuple[int, Label]]] = defaultdict(set)
        for route in routes:
            ways[route.to].add((route.source, route.shift))
        demands: Feeds = defaultdict(set)
        for slot, sector in needed:
            for source, shift in ways[slot]:
                label = moved(sector[side], shift, -1)
                if self.halves[side].size(label):
                    earlier = (sector[0], label) if side else (label, sector[1])
                    demands[slot, sector].add((source, earlier))
        return demands

    def _programs(self, side: int, routes: tuple[Route, ...], feeds: Feeds) -> Array:
        """One for each label of the other half. The longest come first, for the threads' sake."""
        by_lanes, last, programs = defaultdict(list), junctions(routes), []
        for item in sorted(feeds, key=lambda item: item[::-1]):
            by_lanes[item[1][1 - side]].append(item)
        for lanes, items in by_lanes.items():
            look_up()
            read = set().union(*(feeds[item] for item in items))
            inputs = {(slot, own[side]): self._matrices[slot, own] for slot, own in read}
            odd_lanes = bool(side) and is_odd(lanes)
            writer = ProgramWriter(self.halves[side], inputs, odd_lanes, self._links)
            for slot, sector in items:
                adds = (slot, sector) in self._matrices
                writer.write(last[slot], sector[side], self._allot((slot, sector)), adds)
            steps, workspace = writer.finish()
            first, count = len(self._steps), self.halves[1 - side].size(lanes)
            programs.append(Program(first, first + len(steps), count, side, workspace))
            self._steps += steps
        return np.array(sorted(programs, key=lambda program: -program.workspace), np.int64)

    def _allot(self, item: Item) -> Matrix:
        if item not in self._matrices:
            rows, columns = self._shape(item[1])
            self._matrices[item] = Matrix(self.arena_size, padded(columns))
            self.arena_size += rows * padded(columns)
        return self._matrices[item]

    def _slot(self, slot: int) -> dict[Sector, Matrix]:
        return {sector: own for (number, sector), own in self._matrices.items() if number == slot}


@lru_cache(KEPT_SHAPES)
def plan_of(passes: Passes, source: Packing, target: Packing, adds_mirror: bool) -> Plan:
    return Plan(passes, source, target, adds_mirror)

"""A problem over a grid of parameters."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError
from gpuamea.base.serialisation import fingerprint
from gpuamea.models.problem import Problem

OF_LEADS = ("temperature", "bias", "temperature_difference")
_MOST_MODELS = 41  # that decide the scales of the fits
Place = dict[str, float]


def plain_name(name: str) -> str:
    """With an entry of a matrix as hamiltonian[0,1], however it was written."""
    stem, *indices = re.split(r"[\[\],. ]+", str(name).strip().lower().replace("-", "_").strip("]"))
    return f"{stem}[{','.join(indices)}]" if indices else stem


def place_name(place: Place) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in place.items())


@dataclass(frozen=True, eq=False)
class Grid:
    """Points are numbered as in a flattened array over the `axes`."""

    problem: Problem
    axes: dict[str, Array]

    def check(self) -> None:
        """Refuses a grid with any point that is no valid problem."""
        known = (*self.problem.model.parameters(), *OF_LEADS)
        for name in self.axes:
            if name not in known:
                shown = dict.fromkeys(re.sub(r"\[.*", "[a,b]", other) for other in known)
                raise InputError(f"cannot vary {name!r}; this problem has {', '.join(shown)}")
        for of_leads in (True, False):  # the leads and the model are valid or not by themselves
            part = self._part(of_leads)
            for place in map(part.place, range(part.size)):
                try:
                    self.at(place)
                except InputError as error:
                    raise InputError(f"at {place_name(place)}: {error}") from None

    def _part(self, of_leads: bool) -> "Grid":
        axes = {name: own for name, own in self.axes.items() if (name in OF_LEADS) == of_leads}
        return Grid(self.problem, axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.axes.values())

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def place(self, number: int) -> Place:
        indices = np.unravel_index(number, self.shape)
        return {name: float(self.axes[name][k]) for name, k in zip(self.axes, indices, strict=True)}

    def at(self, place: Place) -> Problem:
        problem, model = self.problem, self.problem.model
        for name in [name for name in place if name not in OF_LEADS]:
            model = model.with_parameter(name, place[name])
        leads = problem.leads
        if "temperature" in place:
            temperature = place["temperature"]
            leads = [own.with_thermal((own.thermal() or (0,))[0], temperature) for own in leads]
        problem = replace(problem, model=model, leads=leads)
        steps = {name: place[name] for name in OF_LEADS[1:] if name in place}
        return problem.displaced(**steps) if steps else problem

    def twins(self, numbers: Sequence[int]) -> dict[int, int]:
        """Between two equal leads on the same orbitals, the opposite bias only swaps their names.
        For each of these points that has such a twin among them, that twin."""
        leads, orbitals = self.problem.leads, self.problem.touched
        equal = len(leads) == 2 and len({*map(fingerprint, leads)}) == len({*orbitals}) == 1
        if not equal or "bias" not in self.axes or "temperature_difference" in self.axes:
            return {}
        step = 1e-9 * np.abs(self.axes["bias"]).max() or 1.0
        by_place = {}
        for number in numbers:
            place = self.place(number)
            bias = round(place.pop("bias") / step)
            by_place[bias, *place.values()] = number
        return {
            number: by_place[-bias, *rest]
            for (bias, *rest), number in by_place.items()
            if bias > 0 and (-bias, *rest) in by_place
        }

    def lead_state(self, place: Place) -> tuple[float, ...]:
        return tuple(value for name, value in place.items() if name in OF_LEADS)

    def variants(self, of_leads: bool, most: int | None = None) -> Iterator[tuple[Place, Problem]]:
        """The valid problems with only the leads changed, or only the model."""
        part = self._part(of_leads)
        for number in np.unique(np.linspace(0, part.size - 1, most or part.size).round()):
            with suppress(InputError):
                yield part.place(int(number)), self.at(part.place(int(number)))

    @cached_property
    def models(self) -> list[Problem]:
        """A sample of the models, with the leads as they were given."""
        return [problem for _, problem in self.variants(False, _MOST_MODELS)]

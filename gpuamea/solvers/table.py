"""The table of solvers. It holds only their addresses, so any room may read it, and a run loads
only the solvers that it uses."""

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

from gpuamea.base.errors import InputError, one_of, whole

# Each is a subclass of `Solver`, in protocol.py.
SOLVERS = {
    "trajectories": "gpuamea.solvers.trajectories.solver:Trajectories",
    "ci": "gpuamea.solvers.ci.solver:ConfigurationInteraction",
    "exact": "gpuamea.solvers.exact.solver:Exact",
}
DEFAULT = "trajectories"  # of a single run
AUTO = "auto"  # leaves the choice to choice.py
_TRUNCATED = "ci"  # which `excitations` stands for


def method_names() -> tuple[str, ...]:
    return (*SOLVERS, AUTO)


@dataclass(frozen=True)
class Method:
    """Which solver answers. With `fallback`, one with noise takes over if it does not settle. With
    `signed`, the baths may have negative rates."""

    name: str = DEFAULT
    excitations: int | None = None
    fallback: bool = False
    signed: bool = False

    @staticmethod
    def of(name: str | None, excitations: int | None, default: str = DEFAULT) -> "Method":
        """From a user's options."""
        if excitations is None:
            return Method(one_of("method", name or default, method_names()))
        if one_of("method", name or AUTO, method_names()) not in (_TRUNCATED, AUTO):
            raise InputError(f"excitations goes with the method {_TRUNCATED}, not with {name}")
        return Method(_TRUNCATED, whole("excitations", excitations, 1, 10**6))

    @property
    def is_open(self) -> bool:
        """Whether its solver is still to be chosen."""
        return self.name == AUTO

    @property
    def solver(self) -> Any:
        """Its class."""
        return resolve_name(SOLVERS[self.name])

    @property
    def has_noise(self) -> bool:
        return self.name in SOLVERS and self.solver.has_noise

    @property
    def takes_signed_rates(self) -> bool:
        return self.name in SOLVERS and self.solver.takes_signed_rates

    @property
    def truncates(self) -> bool:
        return self.name in SOLVERS and self.solver.truncates


def overriding(name: str | None, excitations: int | None) -> dict[str, Any]:
    """Naming only one of the two ends what a file says of the other, where they would conflict."""
    if name not in (None, _TRUNCATED, AUTO):
        return {"excitations": None}
    return {} if excitations is None else {"method": _TRUNCATED}

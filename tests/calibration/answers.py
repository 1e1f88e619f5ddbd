"""The physical answers to the problems of the calibration. None comes from gpuamea's solvers.

`python -m tests.calibration.answers [KIND ...]` computes those that answers.json lacks, or holds
for other parameters. It saves after each, so it can be stopped and started again.

An answer is {name: (value, own error)}, with the names, shapes and units of gpuamea's result.
"""

import hashlib
import json
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.heom import heom, heom_transient
from gpuamea import Impurity
from tests import known
from tests.calibration.problems import CASES, TRANSIENTS, Transient, case, transient
from tests.oracles import nrg
from tests.oracles.cotunnelling import cotunnelling, cotunnelling_error
from tests.oracles.free_transient import free_transient, lead_levels
from tests.oracles.wilson import Band

STORE = Path(__file__).with_name("answers.json")
CONDUCTANCE_QUANTUM = 1 / (2 * np.pi)  # e²/h
NRG_ERRORS = {"occupation": 0.001, "double_occupancy": 0.0005, "conductance": 0.004}
_HEOM_DEPTH, _HEOM_POLES = 4, 4
_DEEP_POLES = 2  # of the deepest level with spin; with all poles it has ten times as many members
_QUADRATURE_ERROR = 1e-6  # the least error of an integral; finer nodes change no current by as much
_FREE_TAIL = 40  # band widths; beyond them a level in a Lorentzian has under 1e-7 of its weight


class StaleAnswerError(LookupError):
    """There is no stored answer for the problem as it is now."""


def answer(number):
    """Of `case(number)`: `occupation`; `double_occupancy` with spin, or `pair_density` for two
    orbitals; `currents` under bias; and `conductance` if the problem asks for it."""
    return _stored(f"case {number}", case(number))


def transient_answer(number):
    """Of `transient(number)`: `occupation` [time, mode] and `currents` [time, lead], from t = 0."""
    return _stored(f"transient {number}", transient(number))


def compute(posed):
    """The answer to a `Case` or a `Transient`, found anew."""
    if isinstance(posed, Transient):
        return {"free": _transient_by_integrals, "heom": _transient_by_heom}[posed.kind](posed)
    methods = {"nrg": _by_nrg, "heom": _by_heom, "qmeq": _by_qmeq, "free": _by_integrals}
    return methods[posed.kind](posed)


def fingerprint(posed):
    """Of all that the answer depends on. The size of the baths is no part of that."""
    problem, impurity = posed.problem, posed.problem.model.general()
    one_body = impurity.one_body()
    parts = [one_body.real, one_body.imag, impurity.interaction, problem.lead_orbitals]
    samples = posed.unit * np.geomspace(0.11, 11000, 41)
    for lead in problem.leads:
        parts += [lead.thermal(), lead.imaginary_parts(np.append(-samples, samples))[0]]
        parts.append(lead.breakpoints()[[0, -1]] if posed.kind in ("nrg", "qmeq") else ())
    if isinstance(posed, Transient):
        parts += [posed.start, posed.times]
    numbers = np.concatenate([np.ravel(part) for part in [*parts, posed.bands]])
    # Single precision hides the last digits, which differ between machines. Adding 0 removes −0.
    digest = hashlib.sha256((numbers + 0.0).astype("<f4").tobytes())
    return f"{posed.kind} {digest.hexdigest()[:16]}"


def _with_errors(values, errors):
    return {name: (value, errors[name] + np.zeros_like(value)) for name, value in values.items()}


def _pair_matrix(pair):
    return pair * (1 - np.eye(2))


def _by_nrg(posed, settings=None):
    model, leads = posed.problem.model, posed.problem.all_leads
    band = Band(lambda omega: -leads.imaginary_parts(omega)[0], *leads.breakpoints()[[0, -1]])
    _, temperature = leads.thermal()
    found = nrg.anderson(model.interaction, model.level, model.field, band, temperature, settings)
    return {
        "occupation": (found.occupation, np.full(2, NRG_ERRORS["occupation"])),
        "double_occupancy": (found.double_occupancy, NRG_ERRORS["double_occupancy"]),
        "conductance": (
            CONDUCTANCE_QUANTUM * found.conductance,
            CONDUCTANCE_QUANTUM * NRG_ERRORS["conductance"],
        ),
    }


def _by_qmeq(posed):
    model, leads = posed.problem.model, posed.problem.leads
    gammas, mus = [lead.gamma for lead in leads], [lead.mu for lead in leads]
    dot = model.interaction, model.level, model.field, gammas, mus, leads[0].temperature
    return _with_errors(cotunnelling(*dot), cotunnelling_error(*dot, leads[0].half_width))


def _hierarchy_arguments(posed):
    """In the problem's own unit, since the solvers' tolerances are absolute."""
    impurity, unit = posed.problem.model.general(), posed.unit
    scaled = Impurity(
        impurity.hamiltonian / unit,
        impurity.interaction / unit,
        spin=impurity.spin,
        field=impurity.field / unit,
    )
    return scaled, (np.array(posed.bands) / unit).tolist(), posed.problem.lead_orbitals


def _converged(solve, posed):
    """From `solve(depth, poles)`. The error is the change from one level less, plus that from one
    pole less. What the deepest level adds is small, so with spin it is found with fewer poles."""
    solve, depth = cache(solve), _HEOM_DEPTH
    deep_poles = _DEEP_POLES if posed.problem.model.general().spin else _HEOM_POLES
    values, errors = {}, {}
    for name, shallow in solve(depth - 1, _HEOM_POLES).items():
        last_level = solve(depth, deep_poles)[name] - solve(depth - 1, deep_poles)[name]
        last_pole = shallow - solve(depth - 1, _HEOM_POLES - 1)[name]
        values[name], errors[name] = shallow + last_level, abs(last_level) + abs(last_pole)
    return _with_errors(values, errors)


def _by_heom(posed):
    def solve(depth, poles):
        found = heom(*_hierarchy_arguments(posed), depth, poles)
        values = {"occupation": found["occupation"].ravel()}
        if posed.problem.model.general().spin:
            values["double_occupancy"] = found["pair"]
        else:
            values["pair_density"] = _pair_matrix(found["pair"])
        return values | {"currents": posed.unit * found["currents"]}

    return _converged(solve, posed)


def _transient_by_heom(posed):
    def solve(depth, poles):
        times = posed.unit * posed.times
        found = heom_transient(*_hierarchy_arguments(posed), posed.start, times, depth, poles)
        return found | {"currents": posed.unit * found["currents"]}

    return _converged(solve, posed)


def _by_integrals(posed):
    """The error of a density is the change to other nodes, plus the weight of any bound state."""
    problem, impurity = posed.problem, posed.problem.model.general()
    found, (density, spectral_weight) = known.free(problem), _free_densities(problem)
    occupation = found["occupation"].ravel()
    values = {"occupation": occupation, "currents": found["currents"]}
    if impurity.spin:
        values["double_occupancy"] = occupation.prod()
    elif impurity.orbitals == 2:  # Wick's theorem
        values["pair_density"] = _pair_matrix(occupation.prod() - abs(density[0, 0, 1]) ** 2)
    change = np.abs(found["occupation"] - np.einsum("saa->as", density).real).max()
    missing = np.abs(spectral_weight - np.eye(impurity.orbitals)).max()
    errors = dict.fromkeys(values, change + missing + _QUADRATURE_ERROR)
    return _with_errors(values, errors | {"currents": _QUADRATURE_ERROR * abs(found["currents"])})


def _free_densities(problem):
    """⟨c_b†c_a⟩ = Σ_leads ∫dω/π Γ f G_ao G_bo* as [spin, a, b], where o is the lead's orbital; and
    the same with f = 1."""
    density, spectral_weight, step = 0, 0, problem.all_leads.resonance_width() / 4
    for lead, orbital in zip(problem.leads, problem.lead_orbitals, strict=True):
        omega, couplings, filled = lead_levels(lead, step, tail=_FREE_TAIL)
        amplitudes = couplings[:, None] * known.free_green(problem, omega)[..., orbital]
        density += (amplitudes.mT * filled) @ amplitudes.conj()
        spectral_weight += amplitudes.mT @ amplitudes.conj()
    return density, spectral_weight


def _transient_by_integrals(posed):
    coarse, fine = (
        free_transient(posed.problem, posed.start, posed.times, refinement) for refinement in (1, 2)
    )
    errors = {
        name: abs(value - coarse[name]) + _QUADRATURE_ERROR * abs(value).max()
        for name, value in fine.items()
    }
    return _with_errors(fine, errors)


@cache
def _entries():
    return json.loads(STORE.read_text("utf-8")) if STORE.exists() else {}


def _is_current(key, posed):
    return _entries().get(key, {}).get("fingerprint") == fingerprint(posed)


def _stored(key, posed):
    if not _is_current(key, posed):
        raise StaleAnswerError(
            f"{STORE.name} has no answer for {key} as it is now; "
            "run python -m tests.calibration.answers"
        )
    return {
        name: (np.array(value), np.array(error))
        for name, (value, error) in _entries()[key]["answer"].items()
    }


def _rounded(array, digits):
    return np.vectorize(lambda number: float(f"{number + 0.0:.{digits}g}"))(array).tolist()


def _save(keys):
    """One line for each problem, in the order of `keys`."""
    lines = [f'"{key}": {json.dumps(_entries()[key])}' for key in keys if key in _entries()]
    draft = STORE.with_suffix(".part")
    draft.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
    draft.replace(STORE)


def main(kinds):
    everything = {f"case {number}": case(number) for number in range(CASES)}
    everything |= {f"transient {number}": transient(number) for number in range(TRANSIENTS)}
    for key, posed in everything.items():
        if _is_current(key, posed) or (kinds and posed.kind not in kinds):
            continue
        began = time.process_time()
        found = {
            name: [_rounded(value, 8), _rounded(error, 2)]
            for name, (value, error) in compute(posed).items()
        }
        _entries()[key] = {"fingerprint": fingerprint(posed), "answer": found}
        _save(everything)
        print(f"{key} ({posed.family}): {time.process_time() - began:.1f} s", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])

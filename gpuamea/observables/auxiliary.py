"""One set of baths: what to ask about their system, and the physical results in the answers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import set_fields
from gpuamea.baths.scales import scales_of
from gpuamea.lindblad.questions import Answers, Noise, Question, Spectra, Steady
from gpuamea.models.bath import AuxiliaryBath
from gpuamea.models.embedding import Embedding
from gpuamea.models.problem import Problem
from gpuamea.observables.dyson import Dyson, Layout
from gpuamea.observables.frequencies import Frequencies
from gpuamea.observables.matsubara import MatsubaraReader
from gpuamea.observables.meir_wingreen import SharedCurrents, needs_keldysh, sharing
from gpuamea.observables.spectra import SpectrumReader, checked_contact, chosen_orbitals, is_dressed
from gpuamea.observables.stand_ins import StandIns
from gpuamea.observables.susceptibility import ResponseReader, default_frequencies
from gpuamea.statistics.estimates import Estimates, derived, estimates_of
from gpuamea.statistics.outcome import Outcome
from gpuamea.statistics.samples import Samples, combination, exact, jackknife

Outcomes = dict[str, Outcome]  # by the names in Auxiliary.questions
STEADY, SPECTRA, NOISE = "steady state", "spectrum", "noise"
RESPONSE, MATSUBARA = "susceptibility", "matsubara"  # as the aims that stand for them
# Set by judgement:
_FEW = 30  # frequencies, which are cheaper than a whole spectrum
_SLOW_MOMENT = 0.1  # T_K in widths of a level, below which a leak can outrun its relaxation
_SPECTRUM_GOAL = 0.01  # the default tolerance, as a part of the highest peak
_SAMPLED_GOAL, _NOISELESS_GOAL = 0.02, 0.004  # the same for currents from a spectrum
_LEAST_GOAL = 1e-4  # of the largest possible current, so that one that vanishes ends too


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """`nearby` are problems with other μ or T, whose currents will be read from the same answers.
    If `guarded`, it also asks whether a moment relaxes."""

    problem: Problem
    baths: tuple[AuxiliaryBath, ...]
    sampled: bool = True
    nearby: Sequence[Problem] = ()
    with_noise: bool = True
    guarded: bool = False
    _stand_ins: dict[Problem, StandIns] = field(default_factory=dict, init=False, repr=False)
    grid: ClassVar[type[Frequencies]] = Frequencies  # files of earlier formats have others

    @cached_property
    def embedding(self) -> Embedding:
        return Embedding(self.problem.model, self.baths, self.problem.contacts)

    def with_nearby(self, nearby: Sequence[Problem]) -> "Auxiliary":
        """They change the questions, but not the system, which is therefore built only once."""
        other = replace(self, nearby=nearby)
        set_fields(other, embedding=self.embedding)
        return other

    @property
    def aim(self) -> str | None:
        problem = self.problem
        return problem.aim or ("spectrum" if problem.spectrum else problem.model.aim)

    @cached_property
    def questions(self) -> dict[str, Question]:
        found: dict[str, Question] = {STEADY: self.steady}
        if self.layout.entries:
            found[SPECTRA] = self._spectra()
        if self.problem.noise and self.with_noise:
            baths = np.flatnonzero(self.problem.membership[:, 0])
            modes = np.concatenate([self.embedding.bath_modes[k].ravel() for k in baths])
            found[NOISE] = Noise(dynamics=self.embedding.dynamics, bath=tuple(modes.tolist()))
        if self.problem.susceptibility:
            found[RESPONSE] = self._response.question
        if self.problem.matsubara and self._matsubara.question:
            found[MATSUBARA] = self._matsubara.question
        return found

    def aims_at(self, name: str) -> bool:
        """Whether the user's tolerance applies to this question."""
        aim, named = self.aim, self.problem.aim
        if name == STEADY:
            has_flows = not self.problem.has_one_bath
            return aim in (None, "occupations") or (aim == "currents" and has_flows)
        if name == SPECTRA:
            return aim in (None, "currents", "spectrum")
        return name == NOISE or named in (None, name)

    @cached_property
    def steady(self) -> Steady:
        operators = self.embedding.current_operators()[0]
        modes = self.embedding.orbital_modes.ravel()
        aim = self.problem.aim or self.problem.model.aim
        currents_only = bool(operators) and aim == "currents"
        if not currents_only:
            identity = np.eye(self.embedding.system.modes, dtype=complex)
            operators += [np.diag(identity[mode]) for mode in modes]
        pairs = [(int(modes[a]), int(modes[b])) for a, b in self.pairs]
        return Steady(
            dynamics=self.embedding.dynamics,
            densities=tuple(pairs),
            operators=tuple(operators),
            aimed_at=not currents_only,
            slow_modes=self._slow_modes,
        )

    @property
    def _slow_modes(self) -> tuple[int, ...]:
        scales = scales_of(self.problem)
        is_slow = scales.kondo is not None and scales.kondo <= _SLOW_MOMENT * scales.narrowest
        if not (self.guarded and is_slow):
            return ()
        acting = self.problem.model.general().interacting_orbitals
        return tuple(self.embedding.orbital_modes[0, acting].tolist())

    @cached_property
    def pairs(self) -> Array:
        """Of the impurity's modes (spin, orbital)."""
        return np.transpose(np.triu_indices(self.embedding.orbital_modes.size, 1))

    @property
    def shares_currents(self) -> bool:
        """Whether the currents of leads that share a bath are found, from a spectrum."""
        return bool(sharing(self.problem) and (self.problem.driven or self.nearby))

    @property
    def finds_currents(self) -> bool:
        return self.shares_currents or not (sharing(self.problem) and self.problem.driven)

    @cached_property
    def layout(self) -> Layout:
        problem, model = self.problem, self.problem.model
        acting = model.general().interacting_orbitals.tolist()
        block = tuple(acting) if self.shares_currents or is_dressed(problem) else ()
        return Layout(self.embedding, chosen_orbitals(problem) + checked_contact(problem), block)

    @cached_property
    def frequencies(self) -> Frequencies:
        problem = self.problem
        # A solver that works in frequency need not find the whole spectrum for a few values of it.
        asked = problem.spectrum and problem.spectrum.omega
        few = asked is not None and np.size(np.asarray(asked)) < _FEW
        whole = problem.spectrum and (self.sampled or not few or checked_contact(problem))
        window = () if whole or needs_keldysh(problem) else (problem, *self.nearby)
        return self.grid(self.embedding.dynamics, problem, self.sampled, window)

    def _spectra(self) -> Spectra:
        problem, frequencies = self.problem, self.frequencies
        at_currents = self.shares_currents and (not problem.spectrum or self.aim == "currents")

        def aim(answers: Answers) -> Samples:
            if at_currents:
                return self._shared(self.nearby[0] if self.nearby else problem, answers)[0]
            return self._reader.spectral(answers)

        def goal(values: Array) -> float:
            largest = float(np.abs(values).max())
            if not at_currents:
                return _SPECTRUM_GOAL * largest
            part = _SAMPLED_GOAL if self.sampled else _NOISELESS_GOAL
            return max(part * largest, _LEAST_GOAL * self._largest_current)

        return Spectra(
            dynamics=self.embedding.dynamics,
            entries=self.layout.entries,
            omega=frequencies.all,
            relevance=frequencies.relevance,
            times=frequencies.times,
            aim=aim,
            goal=goal,
            aim_needs_keldysh=at_currents and needs_keldysh(problem),
            predict_tail=frequencies.options.predict_tail,
        )

    @property
    def _largest_current(self) -> float:
        """About what a perfect channel would carry, or a level in the window."""
        edges = (self.nearby[0] if self.nearby else self.problem).all_leads.fermi_edges()
        return min(float(np.abs(edges - edges[:, None]).max()), scales_of(self.problem).broadest)

    @cached_property
    def dyson(self) -> Dyson:
        """On all of its frequencies."""
        return Dyson(self.problem, self.layout, self.frequencies.all)

    @cached_property
    def _reader(self) -> SpectrumReader:
        return SpectrumReader(self.dyson, self.frequencies)

    @cached_property
    def omega(self) -> Array | None:
        """The frequencies that are reported, if any."""
        problem = self.problem
        if problem.spectrum:
            return self.frequencies.all[self.frequencies.reported]
        if problem.susceptibility and problem.omega is None:
            return default_frequencies(problem)
        return problem.omega

    @cached_property
    def _response(self) -> ResponseReader:
        assert self.omega is not None
        return ResponseReader(self.problem, self.embedding, self.omega, self.sampled)

    @cached_property
    def _matsubara(self) -> MatsubaraReader:
        return MatsubaraReader(self.problem, self.embedding)

    @cached_property
    def _integrators(self) -> dict[Problem, SharedCurrents]:
        own = self.frequencies.own
        return {p: SharedCurrents(p, self.layout, own) for p in (self.problem, *self.nearby)}

    def _shared(self, problem: Problem, answers: Answers) -> Samples:
        """[(particles, energy, share of each bath), lead]"""
        own = slice(len(self.frequencies.own))
        retarded = answers.get("retarded") or exact(np.zeros((own.stop, 0)))
        inputs = (
            answers.get(name, retarded)[own] for name in ("retarded", "commutator", "keldysh")
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            return jackknife(self._integrators[problem], *inputs)

    def estimates(self, outcomes: Outcomes, with_misses: bool = True) -> Estimates:
        """In the general form."""
        samples, coarser = _fine_and_coarse(self._samples, outcomes)
        misses = self._misses(self.problem, samples["one_body"].mean) if with_misses else {}
        found = estimates_of(samples, coarser, misses)
        # This takes the baths' flows out of what was found.
        currents = self._lead_currents(self.problem, found, outcomes)
        return found | currents

    def nearby_currents(self, outcomes: Outcomes, problem: Problem, with_misses: bool) -> Estimates:
        """Of particles and of energy, for one of the problems `nearby`."""
        samples, coarser = _fine_and_coarse(partial(self._flows, problem), outcomes)
        misses = {}
        if with_misses and not problem.has_one_bath:
            misses = self._misses(problem, self._one_body(outcomes[STEADY].samples).mean)
        return self._lead_currents(problem, estimates_of(samples, coarser, misses), outcomes)

    def _samples(self, answers: Mapping[str, Answers]) -> dict[str, Samples]:
        found = {
            "occupation": self._occupation(answers[STEADY]),
            "one_body": self._one_body(answers[STEADY]),
            "pair_density": combination(answers[STEADY]["densities"], self._pair_weights),
            **self._flows(self.problem, answers),
        }
        if not len(self.pairs) and self.embedding.orbital_modes.size > 1:
            found["pair_density"] *= np.nan
        if self.problem.spectrum:
            found |= self._reader.samples(answers[SPECTRA])
        if NOISE in answers:
            found["noise"] = answers[NOISE]["noise"]
        if self.problem.susceptibility:
            found |= self._response.samples(answers[RESPONSE])
        if self.problem.matsubara:
            found |= self._matsubara.samples(answers.get(MATSUBARA))
        return found

    def _one_body(self, steady: Answers) -> Samples:
        """[spin, a, b]"""
        modes = self.embedding.orbital_modes
        return steady["one_body"][modes[:, :, None], modes[:, None]]

    def _occupation(self, steady: Answers) -> Samples:
        modes, currents = self.embedding.orbital_modes.T, self._flow_weights[0].shape[1]
        if len(self.steady.operators) > currents:
            order = np.arange(modes.size).reshape(modes.T.shape).T
            return steady["observables"][currents + order]
        return steady["one_body"][modes, modes].real

    def _flows(self, problem: Problem, answers: Mapping[str, Answers]) -> dict[str, Samples]:
        """Out of each bath, and between the leads that share one."""
        steady, (of_particles, of_energy) = answers[STEADY], self._flow_weights
        found = {
            "particles": combination(steady["observables"][: of_particles.shape[1]], of_particles),
            "energy": combination(steady["one_body"], of_energy),
        }
        if self.shares_currents:
            found["shared"] = self._shared(problem, answers.get(SPECTRA, {}))
        return found

    @cached_property
    def _flow_weights(self) -> tuple[Array, Array]:
        """[bath, ...]: those of the current operators for its flow of particles, and those of the
        one-body density for its flow of energy."""
        operators, weights = self.embedding.current_operators()
        energies = [self.embedding.energy_operator(k) for k in range(len(self.baths))]
        return weights, np.array(energies) * bool(operators)

    @cached_property
    def _pair_weights(self) -> Array:
        """[a, b, pair]: ⟨n_a n_b⟩ summed over the spins, and ⟨n_a↑ n_a↓⟩ on the diagonal."""
        orbitals = self.embedding.orbital_modes.shape[1]
        weights = np.zeros((orbitals, orbitals, len(self.pairs)))
        for place, (a, b) in enumerate(self.pairs % orbitals):
            weights[a, b, place] = weights[b, a, place] = 1
        return weights

    def stand_ins(self, one_body: Array, problem: Problem | None = None) -> StandIns:
        """They are made once for each problem, with the first `one_body` that is given."""
        problem = problem or self.problem
        if problem not in self._stand_ins:
            self._stand_ins[problem] = StandIns(problem, self.baths, one_body)
        return self._stand_ins[problem]

    def _misses(self, problem: Problem, one_body: Array) -> dict[str, Array]:
        free = self.stand_ins(one_body, problem)
        misses = free.misses()
        pairs = misses.pop("pairs")[:, *self.pairs.T]
        misses["occupation"] = misses["occupation"].mT
        misses["pair_density"] = np.tensordot(pairs, self._pair_weights, (1, 2))
        if problem.spectrum:
            misses |= self._reader.misses(free)
        if problem.susceptibility:
            misses |= self._response.misses(free)
        return misses

    def _lead_currents(self, problem: Problem, found: Estimates, outcomes: Outcomes) -> Estimates:
        """Each lead has its share of its baths' flows, and what it passes to its neighbours."""
        flows, shared = (
            [found.pop(name) for name in ("particles", "energy")],
            found.pop("shared", None),
        )
        if not (shared or self.finds_currents):
            return {}
        if shared and SPECTRA in outcomes and not self.sampled:
            green = outcomes[SPECTRA].samples["retarded"].mean[: len(self.frequencies.own)]
            shared = shared.doubted(self._integrators[problem].unresolved(green))
        shares = shared.value[2:] if shared else problem.membership
        flows = [flow.reshaped(lambda values: values @ shares) for flow in flows]
        if shared:
            flows = [derived(np.add, shared[k], flow) for k, flow in enumerate(flows)]
        return {"currents": flows[0], "energy_currents": flows[1]}


def _fine_and_coarse(
    read: Callable[[Mapping[str, Answers]], dict[str, Samples]], outcomes: Outcomes
) -> tuple[dict[str, Samples], dict[str, Samples]]:
    """What is `read` from the answers, and from the coarser ones of a truncated solver."""
    samples = read({name: own.samples for name, own in outcomes.items()})
    if not any(own.coarser for own in outcomes.values()):
        return samples, samples
    return samples, read({name: own.coarser or own.samples for name, own in outcomes.items()})

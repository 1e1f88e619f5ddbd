"""Baths of both kinds for leads whose Δ is a matrix."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import gpuamea
from gpuamea import FitOptions, FlatBand, Semicircle, fit_lead
from gpuamea.base.arrays import adjoint
from gpuamea.base.errors import InputError, NotSolved
from gpuamea.baths.positive.ansatz import Ansatz
from gpuamea.baths.requests import FamilyRequest, FitRequest, ResponseRequest
from gpuamea.baths.scales import EnergyScales
from gpuamea.baths.signed import directions
from gpuamea.baths.signed.blocks import along_rows, side_by_side
from gpuamea.baths.signed.matrices import contour_misfits, from_matrix_poles, to_poles
from gpuamea.baths.signed.matrix_contour import MatrixContour
from gpuamea.models.leads.lead import LESSER_AND_GREATER, LeadSum
from gpuamea.models.leads.matrices import imaginary_part
from tests.baths.free_orbitals import (
    cluster,
    current,
    orbitals_for,
    three_leads,
    with_bath,
    with_lead,
)

LONG = pytest.mark.validate
BOTH = pytest.mark.parametrize("rates", ["signed", "positive"])
OMEGA = np.linspace(-3, 3, 31)
LEADS = {
    "warm": lambda size: three_leads(100, 0, 0.3, size),
    "cold": lambda size: three_leads(101, 0, 0.01, size),
    "warm and biased": lambda size: three_leads(102, 2, 0.3, size),
    "cold and biased": lambda size: three_leads(103, 1.5, 0.02, size),
    "warm cluster": lambda size: cluster(104, 0.2, size),
    "cold cluster": lambda size: cluster(105, 0.01, size),
}
KONDO = EnergyScales(1, 1, (-4, 4), transitions=(-4, 4), widths=(1, 1), kondo=0.1)


@cache
def problem(name, size=2):
    lead = LEADS[name](size)
    return lead, *orbitals_for(lead, seed=len(name))


def fitted(lead, rates, sites, scales=None, start=None, **options):
    return FitRequest(lead, FitOptions(rates=rates, **options), sites, start, scales).fit()[-1]


def values(bath):
    return np.array(bath.hybridization(OMEGA))


def biased(lead, change):
    left, right, *others = lead.leads
    moved = (
        own.pinned().with_thermal(own.mu + side * change, own.temperature)
        for own, side in ((left, 1), (right, -1))
    )
    return LeadSum((*moved, *others))


@pytest.mark.parametrize(("size", "sites"), [(2, 1), (2, 3), (4, 2)])
def test_the_matrices_give_back_their_poles_and_residues(size, sites):
    random, modes = np.random.default_rng(size), size * sites
    widths = np.geomspace(0.1, 20, modes)
    poles = widths * (random.uniform(-1, 1, modes) - 1j)
    u = random.normal(size=(size, modes, 2)) @ [1, 1j]
    w = widths[:, None] * (random.normal(size=(2, modes, size, 2)) @ [1, 1j])
    w += np.linalg.pinv(u) @ (np.multiply.outer([30, 50], np.eye(size)) - u @ w)
    residues = np.einsum("ak,pkb->kpab", u, w)
    bath = from_matrix_poles(poles, residues)
    expected = -imaginary_part(np.einsum("fk,kpab->pfab", 1 / (OMEGA[:, None] - poles), residues))
    rates = np.tensordot(LESSER_AND_GREATER, imaginary_part(values(bath)), 1)
    assert bath.bath_sites == sites and rates == pytest.approx(expected, abs=1e-8)
    found, found_residues = to_poles(bath)
    assert found_residues[np.argsort(-found.imag)] == pytest.approx(residues)


def test_the_gradient_of_the_signed_cost_is_its_derivative():
    contour, random = MatrixContour(problem("cold")[0], KONDO, 3), np.random.default_rng(0)
    poles = np.geomspace(0.1, 8, 6) * (random.uniform(-1, 1, 6) - 1j)
    start = directions._first_trials(contour, [(poles, random.normal(size=(6, 2, 2)) @ [1, 1j])])
    step = 1e-5 * random.normal(size=start.parameters.shape)
    above, below = (
        directions._evaluate(contour, start.parameters + own, start.origins, start.partners).cost
        for own in (step, -step)
    )
    assert np.log(above / below) / 4 == pytest.approx(np.vdot(start.gradient, step), rel=1e-5)


@pytest.mark.parametrize("channels", [2, 3])
def test_the_jacobian_of_a_positive_bath_is_its_derivative(channels):
    ansatz, size = Ansatz(3, 2, channels), 3 * (9 + 2 * channels)
    point, steps = np.random.default_rng(0).normal(size=(1, size)), 1e-6 * np.eye(size)
    above, below = (ansatz.evaluate(point + own, OMEGA, False)[0] for own in (steps, -steps))
    slopes = ansatz.evaluate(point, OMEGA, True)[1][0]
    assert np.abs(slopes - (above - below) / 2e-6).max() < 1e-6 * np.abs(slopes).max()


QUICK = [("signed", name, 2) for name in LEADS] + [("positive", "warm and biased", 2)]
EVERY = [
    (rates, name, size) for rates in ("signed", "positive") for name in LEADS for size in (2, 3)
]


@pytest.mark.parametrize(
    ("rates", "name", "size"),
    [case if case in QUICK else pytest.param(*case, marks=LONG) for case in EVERY],
)
def test_free_orbitals_are_filled_as_by_the_lead(rates, name, size):
    """The yardstick is what scalar fits miss, each with one orbital on one channel."""
    lead, hamiltonian, scales = problem(name, size)
    bath = fitted(lead, rates, 4, scales)
    miss = with_bath(hamiltonian, bath) - with_lead(hamiltonian, lead)
    channels = along_rows(lead, np.eye(size))
    apart = side_by_side([fitted(own, rates, 4, scales) for own in channels])
    levels = np.diag(np.diag(hamiltonian))
    alone = [with_lead(levels[None, a, a, None], own).item() for a, own in enumerate(channels)]
    scalar = np.abs(np.diag(with_bath(levels, apart)) - alone).max()
    print(f"misses {np.abs(miss).max():.1e}, and scalar fits {scalar:.1e}")
    assert np.abs(miss).max() < min(3 * scalar, 3e-3 if rates == "signed" else 4e-2)
    assert abs(current(hamiltonian, miss)) < (5e-4 if rates == "signed" else 1e-2)
    # The links matter, so a bath without them is much further from the lead.
    assert contour_misfits(lead, scales, apart)[0] > 3 * contour_misfits(lead, scales, bath)[0]
    assert bath.coupling.shape == (4 * size, size) and bath.signed == (rates == "signed")
    assert np.linalg.cond(np.linalg.eig(bath.matrix())[1]) < 20


@pytest.mark.parametrize("rates", ["signed", pytest.param("positive", marks=LONG)])
def test_a_weak_channel_is_fitted_as_well_as_a_strong_one(rates):
    lead, _, scales = problem("warm cluster")
    factors = np.diag([1, 1e-3])
    strong, weak = (
        values(fitted(own, rates, 3, scales)) for own in (lead, lead.transformed(factors))
    )
    true = lead.matrix_parts(OMEGA)[..., 1, 1]
    assert (
        np.abs(1e6 * weak.imag[..., 1, 1] - true).max()
        < 1.3 * np.abs(strong.imag[..., 1, 1] - true).max()
    )


@pytest.mark.parametrize(
    ("rates", "tolerance"), [("signed", 1e-6), pytest.param("positive", 3e-3, marks=LONG)]
)
def test_the_order_and_the_phases_of_the_channels_do_not_matter(rates, tolerance):
    lead, _, scales = problem("cold and biased")
    turn = np.array([[0, 1j], [np.exp(0.7j), 0]])
    first, second = (
        values(fitted(own, rates, 3, scales)) for own in (lead, lead.transformed(turn))
    )
    assert turn @ first @ adjoint(turn) == pytest.approx(second, abs=tolerance)


@BOTH
def test_a_diagonal_lead_gets_its_scalar_fits(rates):
    shapes = FlatBand(half_width=12, mu=1), Semicircle(gamma=0.2, mu=-1)
    lead = LeadSum(
        tuple(own.with_couplings(axis) for own, axis in zip(shapes, np.eye(2), strict=True))
    )
    found = values(fitted(lead, rates, 2))
    for a, own in enumerate(shapes):
        assert found[..., a, a] == pytest.approx(values(fitted(own, rates, 2)), abs=1e-3)


@pytest.mark.parametrize(
    "scales",
    [KONDO, replace(KONDO, transitions=(-4, 1e4), forbidden=(1e4,), caution=1)],
    ids=["pins", "drain"],
)
def test_equal_channels_have_the_misfits_of_one(scales):
    shape = FlatBand(half_width=20, mu=0.3, temperature=0.01)
    lead = LeadSum(tuple(shape.with_couplings(axis) for axis in np.eye(3)))
    bath = fitted(shape, "signed", 3, scales)
    found = contour_misfits(lead, scales, side_by_side([bath] * 3))
    assert found == pytest.approx(contour_misfits(shape, scales, bath), rel=1e-6)


def test_a_search_that_fails_leaves_the_fits_of_the_diagonal(monkeypatch):
    def fail(*_):
        raise NotSolved("none")

    monkeypatch.setattr(directions, "search", fail)
    lead, _, scales = problem("warm")
    found = values(fitted(lead, "signed", 2, scales))
    second = along_rows(lead, np.eye(2))[1]
    assert found[..., 1, 1] == pytest.approx(values(fitted(second, "signed", 2, scales)))


def test_one_site_for_each_channel_has_no_negative_rate():
    assert not fitted(problem("cold")[0], "signed", 1, KONDO).signed


@pytest.mark.parametrize(("rates", "sites", "share"), [("signed", 4, 0.01), ("positive", 3, 0.25)])
def test_baths_follow_a_small_change_in_the_bias(rates, sites, share):
    lead, hamiltonian, scales = problem("warm and biased")
    nearby, bath = (biased(lead, 1e-3), biased(lead, -1e-3)), fitted(lead, rates, sites, scales)
    baths = ResponseRequest(lead, nearby, FitOptions(rates=rates), bath, scales).fit()
    true = np.subtract(*(with_lead(hamiltonian, own) for own in nearby))
    found = np.subtract(*(with_bath(hamiltonian, own) for own in baths))
    assert np.abs(found - true).max() < share * np.abs(true).max()


@LONG
def test_a_family_of_leads_gets_a_family_of_baths():
    lead, hamiltonian, scales = problem("warm and biased")
    leads, options = [biased(lead, change) for change in (0, 0.1)], FitOptions(rates="positive")
    baths = FamilyRequest([FitRequest(own, options, 3, None, scales) for own in leads], 3).fit()
    true = np.subtract(*(with_lead(hamiltonian, own) for own in leads))
    found = np.subtract(*(with_bath(hamiltonian, own) for own in baths))
    assert np.abs(found - true).max() < 0.4 * np.abs(true).max()


@LONG
@pytest.mark.parametrize("cost", ["cold", "paper"])
@pytest.mark.parametrize("optimizer", ["adam", "tempering"])
def test_all_optimizers_find_the_minimum(optimizer, cost):
    lead = problem("warm and biased")[0]
    found, best = (fitted(lead, "positive", 2, cost=cost, optimizer=o) for o in (optimizer, "lm"))
    assert found.chi == pytest.approx(best.chi, rel=0.05)


@BOTH
def test_one_vector_of_couplings_needs_only_the_scalar_fit(rates):
    couplings = np.array([0.6, 0.8j])
    result = fit_lead(Semicircle(couplings=couplings, polarization=0.5), 2, rates=rates)
    bath, scalar = result.fits[-1], fit_lead(Semicircle(), 2, rates=rates).fits[-1]
    expected = np.multiply.outer(values(scalar), np.outer(couplings, couplings.conj()))
    assert bath.modes == 2 and values(bath) == pytest.approx(expected)
    assert bath.chi == pytest.approx(scalar.chi) and "polarization" in result.notes[0]


def test_a_fit_comes_back_over_the_orbitals_of_the_lead(tmp_path):
    """Two linked channels, one on its own, and a fourth orbital that nothing touches."""
    placing = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 3, 2)) @ [1, 1j])[0]
    linked = problem("warm")[0].transformed(placing[:, :2])
    lead = LeadSum((*linked.leads, Semicircle(temperature=0.3, couplings=placing[:, 2])))
    result = fit_lead(lead, 2, cost="paper")
    bath, omega = result.fits[-1], np.linspace(-100, 100, 10001)
    true = lead.matrix_parts(omega)
    squares = np.abs(imaginary_part(np.array(bath.hybridization(omega))) - true) ** 2
    assert bath.coupling.shape == (6, 4)
    assert bath.chi == pytest.approx(np.sqrt(0.02 * squares.sum()), rel=0.01)
    assert squares.sum() < 0.2 * np.sum(np.abs(true) ** 2)
    (again,) = fit_lead(lead, 2, cost="paper", start=bath).fits
    assert again.chi == pytest.approx(bath.chi, rel=0.1)
    gpuamea.plot(result, tmp_path / "fit.png")
    assert (tmp_path / "fit.png").stat().st_size > 10_000


def test_leads_and_starts_that_do_not_match_are_refused():
    one, two = Semicircle(), Semicircle(couplings=(1, 1))
    start = fit_lead(two, 1).fits[0]
    with pytest.raises(InputError, match="as many orbitals"):
        fit_lead([one, two], 1)
    with pytest.raises(InputError, match="start touches 2"):
        fit_lead(one, 1, start=start)
    with pytest.raises(InputError, match="needs 2"):
        fit_lead(problem("warm")[0], 1, start=start)
    with pytest.raises(InputError, match="every combination"):
        fit_lead(two, 1, start=replace(start, coupling=0 * start.coupling))

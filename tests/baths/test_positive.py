from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import gpuamea
from gpuamea import FitOptions, FlatBand, Semicircle, TabulatedLead, fit_lead
from gpuamea.baths.positive import cache
from gpuamea.baths.positive.ansatz import Ansatz
from gpuamea.baths.positive.optimizers import _secant_update
from gpuamea.models.leads.lead import Lead

LONG = pytest.mark.validate
TABLE = np.array([2.413, 1.045, 0.616, 0.297, 0.153, 0.0905, 0.0536, 0.0317])  # semicircle, μ = 0.6


def chis(*arguments, cost="paper"):
    return np.array([bath.chi for bath in fit_lead(*arguments, cost=cost).fits])


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 2))
def test_the_jacobian_is_the_derivative(seed, sites, rank):
    ansatz, omega, size = Ansatz(sites, rank), np.linspace(-2, 2, 7), sites * (2 + 4 * rank)
    point, steps = np.random.default_rng(seed).normal(size=(1, size)), 1e-6 * np.eye(size)
    differences = (
        ansatz.evaluate(point + steps, omega, False)[0]
        - ansatz.evaluate(point - steps, omega, False)[0]
    ) / 2e-6
    assert np.allclose(
        ansatz.evaluate(point, omega, True)[1][0],
        differences,
        atol=1e-5 * np.abs(differences).max(),
    )


@pytest.mark.parametrize(
    "mu",
    [0, 0.6, 1, *(pytest.param(k / 20, marks=LONG) for k in range(1, 41) if k not in (12, 20))],
)
def test_the_ladder_reaches_the_known_values(mu):
    assert np.all(chis(Semicircle(mu=mu), 8)[1:] <= (1.1 if mu in (0.6, 1) else 1.3) * TABLE[1:])


def test_chi_is_the_integral_and_the_mirror_image_fits_the_other_lead():
    bath = fit_lead(Semicircle(mu=0.6), 4).fits[-1]
    for fitted, mu in ((bath, 0.6), (bath.mirrored(), -0.6)):

        def miss(w, fitted=fitted, mu=mu):
            u = fitted.coupling.conj() @ np.linalg.inv(
                w * np.eye(4) - fitted.energy + 1j * (fitted.gamma1 + fitted.gamma2)
            )
            retarded = -np.sqrt(max(4 - w**2, 0)) / 2
            keldysh = 2 * (u @ (fitted.gamma2 - fitted.gamma1) @ u.conj()).real
            return ((u @ fitted.coupling).imag - retarded) ** 2 + (
                keldysh - 2 * np.tanh((w - mu) / 0.05) * retarded
            ) ** 2

        parts = [(-np.inf, -2), (-2, mu), (mu, 2), (2, np.inf)]
        assert np.sqrt(sum(quad(miss, *part, limit=200)[0] for part in parts)) == pytest.approx(
            bath.chi, rel=1e-5
        )


@LONG
def test_chi_keeps_falling_through_twelve_sites():
    found = chis(Semicircle(mu=0.6), 12)
    assert np.all(found[1:] < 0.8 * found[:-1]) and found[-1] < 0.0065


def test_zero_temperature_converges():
    found = chis(Semicircle(mu=0.6, temperature=0), 6)
    assert np.all(found[1:] < 0.75 * found[:-1])


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_the_fit_does_not_depend_on_the_unit(scale):
    lead = Semicircle(gamma=scale, half_width=2 * scale, mu=0.6 * scale, temperature=0.025 * scale)
    assert np.allclose(chis(lead, 4) / scale**1.5, TABLE[:4], rtol=0.02)


@pytest.mark.parametrize(
    ("optimizer", "sites", "share"), [("lm", 4, 0.2), ("adam", 3, 0.75), ("tempering", 3, 0.75)]
)
def test_the_cold_cost_leaks_less_heat_than_the_papers(optimizer, sites, share):
    lead, above = Semicircle(mu=0.6), np.linspace(1.2, 6, 200)

    def leak(bath):
        retarded, keldysh = np.imag(bath.hybridization(above))
        return np.sum(keldysh / 4 - retarded / 2)

    paper = fit_lead(lead, sites, FitOptions(optimizer=optimizer, cost="paper")).fits[-1]
    for start in (None, paper):
        cold = fit_lead(lead, sites, FitOptions(optimizer=optimizer), start=start).fits[-1]
        assert leak(cold) < share * leak(paper)


@pytest.mark.parametrize("optimizer", ["adam", "tempering"])
def test_the_papers_optimisers(optimizer):
    assert np.all(chis(Semicircle(mu=0.6), 3, FitOptions(optimizer=optimizer)) < 1.1 * TABLE[:3])


def test_a_wide_flat_band():
    leads = [
        FlatBand(gamma=np.pi / 60, half_width=15, edge_width=1, temperature=0.1, mu=mu)
        for mu in (0.5, -0.5)
    ]
    fits = fit_lead(leads, 6, FitOptions(window=30), cost="paper").fits
    assert fits[3].chi <= 0.10 and fits[5].chi <= 0.025
    assert np.trace(fits[5].gamma1 + fits[5].gamma2).real < 40


def test_weights_and_penalty_do_what_they_say():
    lead, outside = Semicircle(mu=0.6), np.linspace(2.2, 4, 20)
    plain, weighted, cheap = (
        fit_lead(lead, 4, FitOptions(**o)).fits[-1]
        for o in ({}, {"outside_weight": 30}, {"rate_penalty": 3})
    )
    leaks = [np.abs(bath.hybridization(outside)[0].imag).max() for bath in (plain, weighted)]
    assert leaks[1] < 0.6 * leaks[0]
    assert (
        np.trace(cheap.gamma1 + cheap.gamma2).real
        < 0.85 * np.trace(plain.gamma1 + plain.gamma2).real
    )


@pytest.mark.parametrize("mu", [0.1, 0.6, 0.7])
@pytest.mark.parametrize("weight", [1, 30, 1000])
def test_a_high_penalty_hides_no_spike_from_chi(mu, weight):
    """The height of Im Δ^R at a narrow pole, times the root of its width, is part of χ."""
    options = FitOptions(rate_penalty=3, outside_weight=weight)
    for bath in fit_lead(FlatBand(mu=mu), 3, options).fits:
        poles = bath.poles()
        assert np.all(poles.imag < 0)
        narrow = poles[poles.imag > -0.01]
        peaks = np.abs(bath.hybridization(narrow.real)[0].imag)
        assert np.all(peaks * np.sqrt(-narrow.imag) < 3 * bath.chi)


def test_a_penalty_that_leaves_no_bath_is_refused():
    with pytest.raises(gpuamea.InputError, match="rate_penalty must be at most 3"):
        FitOptions(rate_penalty=10)


def test_a_step_in_the_null_space_leaves_the_curvature_bounded():
    random = np.random.default_rng(0)
    axes = np.linalg.qr(random.normal(size=(200, 6, 6)))[0]
    kept, step = axes[..., :1], axes[..., 1:2]
    updated = _secant_update(kept @ kept.mT, step, step, np.ones(200, bool))
    assert np.abs(updated).max() < 4


def test_a_symmetric_lead_gets_a_symmetric_bath():
    omega = np.linspace(-3, 3, 61)
    for bath in fit_lead(Semicircle(), 6).fits:
        retarded, keldysh = np.imag(bath.hybridization(omega))
        assert np.allclose(retarded, retarded[::-1], atol=1e-10) and np.allclose(
            keldysh, -keldysh[::-1], atol=1e-10
        )


def test_arrays_with_any_distribution_and_a_warm_start():
    bath, omega = (
        fit_lead(Semicircle(mu=0.6), 3, cost="paper").fits[-1],
        np.sinh(np.linspace(-5, 5, 2001)),
    )
    assert fit_lead(TabulatedLead(omega, *bath.hybridization(omega)), 3).fits[-1].chi < 0.01
    (moved,) = fit_lead(Semicircle(mu=0.65), 3, start=bath, cost="paper").fits
    assert moved.chi < 1.02 * TABLE[2] and np.allclose(
        *(np.sort(np.diag(b.energy)) for b in (moved, bath)), atol=0.1
    )
    with pytest.raises(gpuamea.InputError, match="distribution"):
        TabulatedLead([0, 1], [-1j, -1j], [3j, 0])


def test_kramers_kronig():
    omega = np.array([-7, -2.5, -1.9, 0, 0.3, 2.01])
    assert np.allclose(Lead.retarded(Semicircle(), omega), Semicircle().retarded(omega), atol=1e-4)
    assert np.allclose(
        FlatBand().retarded(omega).real,
        np.log(np.abs((omega + 2) / (omega - 2))) / np.pi,
        atol=1e-8,
    )


def test_the_cache_is_keyed_by_everything_and_may_be_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("GPUAMEA_CACHE", str(tmp_path))
    lead, fits, original = Semicircle(mu=0.3), [], cache.grow_baths
    monkeypatch.setattr(cache, "grow_baths", lambda *a: fits.append(a) or original(*a))
    first = chis(lead, 2)
    assert np.array_equal(chis(lead, 1), first[:1]) and len(fits) == 1
    (entry,) = tmp_path.iterdir()
    for damaged in (
        b"",
        entry.read_bytes()[:-40],
        entry.read_bytes().replace(first[0].tobytes(), bytes(8)),
    ):
        entry.write_bytes(damaged), cache._GROWING.clear()
        assert np.array_equal(chis(lead, 2), first)
    chis(replace(lead, temperature=0.1), 1), chis(lead, 1, FitOptions(window=3))
    assert len(fits) == 6
    monkeypatch.setenv("GPUAMEA_CACHE", str(entry / "not a folder"))
    assert np.array_equal(chis(lead, 2), first)

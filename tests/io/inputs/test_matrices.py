"""A matrix Δ_ab gives the same lead from every kind of file, or is refused."""

import re

import numpy as np
import pytest

import gpuamea
from gpuamea import InputError
from gpuamea.io.inputs.tables import read_and_describe
from tests.io.inputs.test_archives import OMEGA, archive

POLES = np.array([0.3 - 0.8j, -1 - 0.6j])
FILLED = sum(0.5 / (1 + np.exp((OMEGA - mu) / 0.1)) for mu in (0.7, -0.7))
MATSUBARA = (2 * np.arange(41) + 1) * np.pi / 2


def hybridization(couplings, omega=OMEGA):
    """Δ and Γ of two damped levels, each as Σ t_a t_b* times a number."""
    t, green = np.array(couplings), 1 / (omega[:, None] - POLES)
    return (np.einsum("pa,wp,pb->wab", t, part, t.conj()) for part in (green, -green.imag))


DELTA, GAMMA = hybridization([[0.6, 0.3], [0.2, -0.5]])
TWISTED, TWISTED_GAMMA = hybridization([[0.6, 0.3j], [0.2, 0.3 - 0.4j]])
THREE, THREE_GAMMA = hybridization([[0.6, 0.3, -0.2], [0.2, -0.5, 0.4]])
SHARED, SHARED_GAMMA = hybridization([[0.5, 0.5], [0, 0]])
ALL, UPPER = [(0, 0), (0, 1), (1, 0), (1, 1)], [(0, 0), (0, 1), (1, 1)]
BY_COLUMN = [(0, 0), (1, 0), (0, 1), (1, 1)]
EXCESS = 2 * (2 * FILLED - 1)[:, None, None]  # Im Δ^K over Γ


def cells(matrices, entries=ALL):
    return [matrices[:, a, b] for a, b in entries]


def pairs(matrices, entries=ALL):
    return [part for cell in cells(matrices, entries) for part in (cell.real, cell.imag)]


def titles(form, entries=ALL, first=0):
    return " ".join(form.format(a=a + first, b=b + first) for a, b in entries)


def text(header, columns, omega=OMEGA):
    def cell(x):
        return f"({x.real:.8g},{x.imag:.8g})" if np.iscomplexobj(x) else f"{x:.8g}"

    rows = (" ".join(map(cell, row)) for row in zip(omega, *columns, strict=True))
    return "\n".join([f"# omega {header}" if header else "", *rows, ""])


@pytest.fixture
def read(tmp_path):
    def read(content, **keywords):
        (tmp_path / "lead.dat").write_text(content, "utf-8")
        return gpuamea.read_lead(tmp_path / "lead.dat", **keywords)

    return read


def has_gamma(lead, gamma):
    shaped = lead.delta_retarded.shape == gamma.shape
    return shaped and np.allclose(-lead.delta_retarded, gamma, 0, 1e-6)


RE_IM, TWO = "ReD_{a}{b} ImD_{a}{b}", {"orbitals": 2}
TABLES = {
    "header": (titles(RE_IM), pairs(TWISTED), {}, TWISTED_GAMMA),
    "by columns": (titles(RE_IM, BY_COLUMN), pairs(TWISTED, BY_COLUMN), {}, TWISTED_GAMMA),
    "brackets": (titles("Re Δ[{a},{b}] Im Δ[{a},{b}]"), pairs(TWISTED), {}, TWISTED_GAMMA),
    "one name for two": (titles("Delta[{a},{b}]"), pairs(TWISTED), {}, TWISTED_GAMMA),
    "named cells": (titles("D({a},{b})", first=1), cells(TWISTED), {}, TWISTED_GAMMA),
    "triangle": (titles(RE_IM, UPPER), pairs(DELTA, UPPER), {}, GAMMA),
    "Γ from 1": (titles("Gamma_{a}{b}", UPPER, 1), cells(GAMMA, UPPER), {}, GAMMA),
    "over π": (titles("-ImDelta_{a}_{b}/pi"), cells(GAMMA / np.pi), {}, GAMMA),
    "complex Γ": (
        titles("Re Gamma_{a}{b} Im Gamma_{a}{b}", UPPER),
        pairs(TWISTED_GAMMA, UPPER),
        {},
        TWISTED_GAMMA,
    ),
    "diagonal": ("Γ₁₁ Γ₂₂", cells(GAMMA, ALL[::3]), {}, GAMMA * np.eye(2)),
    "equal entries": (titles("Gamma_{a}{b}"), cells(SHARED_GAMMA), {}, SHARED_GAMMA),
    "bare": ("", pairs(TWISTED), {"orbitals": [0, 1]}, TWISTED_GAMMA),
    "bare, advanced": ("", pairs(TWISTED.conj().swapaxes(1, 2)), TWO, TWISTED_GAMMA),
    "bare, negated": ("", pairs(-TWISTED), TWO, TWISTED_GAMMA),
    "bare, shifted": ("", pairs(DELTA - 3 * np.eye(2)), TWO, GAMMA),
    "bare, equal entries": ("", pairs(SHARED), TWO, SHARED_GAMMA),
    "bare, Im first": ("", pairs(1j * TWISTED.conj()), TWO, TWISTED_GAMMA),
    "bare, all Re first": ("", cells(TWISTED.real) + cells(TWISTED.imag), TWO, TWISTED_GAMMA),
    "bare triangle": ("", pairs(DELTA, UPPER), TWO, GAMMA),
    "bare Im": ("", cells(DELTA.imag), TWO, GAMMA),
    "bare Γ": ("", cells(THREE_GAMMA, np.argwhere(np.tri(3).T)), {"orbitals": 3}, THREE_GAMMA),
    "bare cells": ("", cells(TWISTED), TWO, TWISTED_GAMMA),
    "no indices": ("Re Im " * 4, pairs(TWISTED), TWO, TWISTED_GAMMA),
    "listed": (
        "",
        cells(GAMMA, UPPER[::-1]),
        {"columns": "omega,gamma[1,1],gamma_01,gamma00"},
        GAMMA,
    ),
    "listed once": ("", pairs(TWISTED), TWO | {"columns": "omega,re,im"}, TWISTED_GAMMA),
    "identity": (titles(RE_IM), pairs(DELTA[:, :1, :1] * np.eye(2)), {}, GAMMA[:, 0, 0]),
    "identity, demanded": (
        titles(RE_IM),
        pairs(DELTA[:, :1, :1] * np.eye(2)),
        TWO,
        GAMMA[:, :1, :1] * np.eye(2),
    ),
    "one entry": (titles(RE_IM), pairs(DELTA), {"columns": "omega,re,im"}, GAMMA[:, 0, 0]),
}


@pytest.mark.parametrize("form", TABLES)
def test_every_layout_gives_the_matrix(read, form):
    header, columns, keywords, gamma = TABLES[form]
    assert has_gamma(read(text(header, columns), **keywords), gamma)


def test_spreadsheets_and_descending_rows(read):
    header = titles("Gamma[{a},{b}]", UPPER)
    content = text(header, cells(GAMMA[::-1], UPPER), OMEGA[::-1]).removeprefix("# ")
    assert has_gamma(read(content.replace(" ", ",")), GAMMA)
    assert has_gamma(read(content.replace(" ", ";").replace(".", ",")), GAMMA)
    for separator in "\t;,":
        content = text(titles("Delta_{a}{b}"), cells(TWISTED)).removeprefix("# ")
        assert has_gamma(read(content.replace(" ", separator)), TWISTED_GAMMA)


def test_the_note_says_how_it_was_read(tmp_path):
    (path := tmp_path / "lead.dat").write_text(text("", pairs(DELTA, UPPER)))
    note = read_and_describe(path, 0, 0.1, size=2)[1]
    assert "re_00, im_00, re_01, im_01, re_11, im_11" in note and "symmetric" in note
    path.write_text(text("", pairs(DELTA)))
    assert "symmetric" not in read_and_describe(path, 0, 0.1, size=2)[1]


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("f", [FILLED]),
        (titles("ReDeltaK_{a}{b} ImDeltaK_{a}{b}"), pairs(1j * EXCESS * TWISTED_GAMMA)),
        (titles("DeltaK_{a}{b}", UPPER), cells(1j * EXCESS * TWISTED_GAMMA, UPPER)),
    ],
    ids=range(3),
)
def test_a_table_with_its_own_distribution(read, header, columns):
    delta = cells(TWISTED) if np.iscomplexobj(columns[0]) else pairs(TWISTED)
    own = titles("Delta_{a}{b}" if len(delta) == 4 else RE_IM)
    lead = read(text(f"{own} {header}", delta + columns))
    assert np.allclose(lead.delta_keldysh, EXCESS * TWISTED_GAMMA, 0, 1e-6)


ACAUSAL = GAMMA.copy()
ACAUSAL[25, 0, 1] = ACAUSAL[25, 1, 0] = 1
ON_IMAGINARY_AXIS, _ = hybridization([[0.6, 0.3], [0.2, -0.5]], 1j * MATSUBARA)
REFUSED = {
    r"lead\.dat.*not causal at ω = 1:": (text(titles("Gamma_{a}{b}"), cells(ACAUSAL)), {}),
    "Matsubara.*T = 0.5": (text("", pairs(ON_IMAGINARY_AXIS), MATSUBARA), TWO),
    "Matsubara freq": (text(titles(RE_IM), pairs(ON_IMAGINARY_AXIS), MATSUBARA), {}),
    "header has 'iw'": (text(titles(RE_IM), pairs(DELTA)).replace("omega", "iw"), {}),
    r"give `orbitals = \[0, 1\]`": (text("", pairs(DELTA)), {}),
    "has 18 or 9.*re_00,im_00": (text("", pairs(DELTA)), {"orbitals": 3}),
    "over 2 orbitals, but `orbitals` asks for 3": (
        text(titles(RE_IM), pairs(DELTA)),
        {"orbitals": 3},
    ),
    "one function.*`couplings`": (text("", pairs(DELTA, ALL[:1])), TWO),
    "ambiguous how the 4 columns": (text("", pairs(DELTA - 3 * np.eye(2), ALL[::3])), TWO),
    "real and imaginary part of each": (text(titles("ImD_{a}{b}"), cells(TWISTED.imag)), {}),
    r"entry \[0, 1\]": (text("ImD_00 ReD_01 ImD_11", cells(DELTA.imag, UPPER)), {}),
    "which of Gamma_up_00 and Gamma_dn_00": (
        text(titles("Gamma_up_{a}{b}") + " Gamma_dn_00", [*cells(GAMMA), GAMMA[:, 1, 1]]),
        {},
    ),
    "'x' looks like a distribution": (text(titles(RE_IM) + " x", [*pairs(DELTA), FILLED]), {}),
    "needs its real parts": (
        text(
            f"{titles(RE_IM)} {titles('ImDeltaK_{a}{b}')}",
            pairs(TWISTED) + cells(EXCESS * TWISTED_GAMMA.real),
        ),
        {},
    ),
    "line 2: column 4 is not finite": (
        text(titles(RE_IM), pairs(DELTA + np.diag([np.nan], 1))),
        {},
    ),
    "another order": (text(titles(RE_IM, BY_COLUMN) + " ...", pairs(TWISTED, BY_COLUMN)), TWO),
    "count or list": (text("", pairs(DELTA)), {"orbitals": 0}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_tables_name_the_cause(read, message):
    content, keywords = REFUSED[message]
    with pytest.raises(InputError, match=message):
        read(content, **keywords)


@pytest.mark.parametrize("values", [TWISTED, -TWISTED, TWISTED_GAMMA])
def test_triqs_matrices_with_equal_blocks(tmp_path, values):
    path = archive(tmp_path / "a.h5", Delta_w__up=values, Delta_w__dn=values + 1e-17j)
    assert has_gamma(gpuamea.read_lead(path), TWISTED_GAMMA)


def test_triqs_matrices_that_cannot_be_taken(tmp_path):
    path = archive(tmp_path / "a.h5", Delta_w__up=TWISTED, Delta_w__dn=DELTA, x=-1j * ACAUSAL)
    for place, orbitals, message in [
        ("", None, "differing functions"),
        (":x", None, r"a\.h5: in x, Δ is not causal at ω = 1:"),
        (":Delta_w/up", 3, "asks for 3"),
        (":Delta_w/up", [0], re.escape("a.h5:Delta_w/up[0]'")),
        (":Delta_w/up[1]", 2, r"leave out \[1\]"),
    ]:
        with pytest.raises(InputError, match=message):
            gpuamea.read_lead(f"{path}{place}", orbitals=orbitals)


def test_a_multiple_of_the_identity_is_a_matrix_on_demand(tmp_path):
    values = DELTA[:, :1, :1] * np.eye(2)
    np.savez(tmp_path / "a.npz", omega=OMEGA, delta=values)
    for path in (archive(tmp_path / "a.h5", Delta_w=values), tmp_path / "a.npz"):
        assert has_gamma(gpuamea.read_lead(path), GAMMA[:, 0, 0])
        assert has_gamma(gpuamea.read_lead(path, orbitals=[0, 1]), -values.imag)


@pytest.mark.parametrize(
    "arrays",
    [
        {"omega": OMEGA, "delta": TWISTED, "G": 2 * DELTA},
        {"w": OMEGA, "Delta_w": np.moveaxis(TWISTED, 0, -1)},
        {"arr_0": OMEGA, "arr_1": TWISTED},
        {"omega": OMEGA, "Gamma": TWISTED_GAMMA},
        {"omega": OMEGA, "re_delta": TWISTED.real, "im_delta": TWISTED.imag},
        {"omega": OMEGA, "delta": TWISTED, "f": FILLED},
        {"omega": OMEGA, "delta": TWISTED, "keldysh": 1j * EXCESS * TWISTED_GAMMA},
        {"omega": OMEGA, "delta": TWISTED, "keldysh": EXCESS * TWISTED_GAMMA},
    ],
    ids=range(8),
)
def test_numpy_matrices(tmp_path, arrays):
    np.savez(tmp_path / "a.npz", **arrays)
    lead = gpuamea.read_lead(tmp_path / "a.npz")
    assert has_gamma(lead, TWISTED_GAMMA)
    if arrays.keys() & {"f", "keldysh"}:
        assert np.allclose(lead.delta_keldysh, EXCESS * TWISTED_GAMMA)


def test_numpy_files_of_one_array(tmp_path):
    path = tmp_path / "a.npy"
    records = np.zeros(len(OMEGA), [("omega", float), ("delta", complex, (2, 2))])
    records["omega"], records["delta"] = OMEGA, TWISTED
    for array in (records, np.column_stack([OMEGA, *cells(TWISTED)])):
        np.save(path, array)
        assert has_gamma(gpuamea.read_lead(path, orbitals=2), TWISTED_GAMMA)
    np.save(path, TWISTED)
    with pytest.raises(InputError, match="no frequencies"):
        gpuamea.read_lead(path)

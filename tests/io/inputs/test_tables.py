"""Tables in the layouts of DMFT and NRG codes are read right, or refused."""

import tracemalloc

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuamea
from gpuamea import InputError
from gpuamea.io.inputs import columns

OMEGA = np.linspace(-4, 4, 41)
DELTA = 0.3 / (OMEGA - 0.2 + 0.8j)
RE, IM = DELTA.real, DELTA.imag
FILLED = sum(0.5 / (1 + np.exp((OMEGA - mu) / 0.1)) for mu in (0.7, -0.7))
KELDYSH = 2 * IM * (1 - 2 * FILLED)
MATSUBARA = (2 * np.arange(60) + 1) * np.pi / 2
ON_IMAGINARY_AXIS = 0.3 / (1j * MATSUBARA - 0.2 + 0.8j)
TAU = np.linspace(0, 10, 41)
IN_TAU = -0.15 * np.cosh(0.5 * (TAU - 5)) / np.cosh(2.5)
NOISE = np.random.default_rng(0).normal(size=(2, 60))


@pytest.fixture
def read(tmp_path):
    def read(header, *columns, names=None):
        np.savetxt(tmp_path / "lead.dat", np.column_stack(columns), "%.6g", header=header)
        return gpuamea.read_lead(tmp_path / "lead.dat", columns=names)

    return read


@pytest.mark.parametrize(
    ("header", "columns", "names"),
    [
        ("", (OMEGA, IM, RE + 0.5), None),
        ("", (OMEGA, IM, RE), None),
        ("", (OMEGA, RE - 2, IM), None),
        ("", (IM, RE + 1, OMEGA), None),
        ("", (OMEGA, RE, IM, RE, IM), None),
        ("", (OMEGA + 0j, DELTA), None),
        ("w Delta(w)", (OMEGA + 0j, DELTA), None),
        ("", (OMEGA + 0j, DELTA / 2, DELTA), "omega,-,im"),
        ("omega  -ImDelta/pi", (OMEGA, -IM / np.pi), None),
        ("ω   -1/π Im Δ(ω)", (OMEGA, -IM / np.pi), None),
        ("w  -(1/pi)*Im[Delta]  err", (OMEGA, -IM / np.pi, 0 * IM + 0.01), None),
        ("omega 2*Gamma", (OMEGA, -2 * IM), None),
        ("1:omega 2:Im(Delta) 3:Re(Delta)", (OMEGA, IM, RE + 1), None),
        ("omega rho", (OMEGA, -IM / np.pi), "omega,gamma/pi"),
        ("omega Gamma_up/pi Gamma_dn/pi", (OMEGA, -IM, -IM / np.pi), "omega,-,gamma"),
        ("", (OMEGA, -IM, 0 * IM + 0.002), "omega,gamma,-"),
        ("", (OMEGA, RE / 2, IM / 2, RE, IM), ["omega", "-", "-", "re", "im"]),
        ("", (OMEGA, np.where(OMEGA == 1, np.inf, RE), IM), None),
    ],
)
def test_layouts_that_are_read(read, header, columns, names):
    lead = read(header, *columns, names=names)
    assert np.allclose(lead.delta_retarded, IM, rtol=1e-4) and np.allclose(lead.omega, OMEGA)
    assert lead.thermal() == (0, 0.025)


@pytest.mark.parametrize(
    ("header", "columns", "names"),
    [
        ("omega Gamma f", (OMEGA, -IM, FILLED), None),
        ("", (OMEGA, -IM, FILLED), None),
        ("omega ReDeltaR ImDeltaR ReDeltaK ImDeltaK", (OMEGA, RE, IM, 0 * IM, KELDYSH), None),
        ("w Im Δ^K Im Δ^R", (OMEGA, KELDYSH, IM), None),
        ("", (OMEGA, RE, IM, 0 * IM, KELDYSH), None),
        ("", (OMEGA, KELDYSH, IM), "omega,keldysh,im"),
    ],
)
def test_a_distribution_in_the_table_is_used(read, header, columns, names):
    assert np.allclose(read(header, *columns, names=names).delta_keldysh, KELDYSH, atol=1e-5)


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ("", (OMEGA, -IM, 0.1 / (OMEGA**2 + 1)), "--columns"),
        ("", (OMEGA, -IM, 0 * IM + 0.002), "--columns"),
        ("", (OMEGA, RE, IM, RE / 2, IM / 2), "--columns"),
        ("", (OMEGA, RE, IM / np.pi), "factor 3.*--columns"),
        ("omega DOS", (OMEGA, -IM / np.pi), "'DOS'.*--columns"),
        ("omega Gamma^2", (OMEGA, IM**2), "--columns"),
        ("omega(meV) Gamma(eV)", (OMEGA, -IM), "one unit"),
        ("the hybridization over pi", (OMEGA, -IM), "π.*--columns"),
        ("omega Gamma x", (OMEGA, -IM, FILLED), "distribution"),
        ("omega Im ImDeltaK", (OMEGA, IM, -KELDYSH), "other sign"),
        ("", (MATSUBARA, ON_IMAGINARY_AXIS.imag, ON_IMAGINARY_AXIS.real), "Matsubara"),
        ("w Re Im", (MATSUBARA, ON_IMAGINARY_AXIS.real, ON_IMAGINARY_AXIS.imag), "Matsubara"),
        ("", (ON_IMAGINARY_AXIS.imag + 2e-3 * NOISE[0], MATSUBARA), "Matsubara"),
        ("", (1j * MATSUBARA, ON_IMAGINARY_AXIS), "Matsubara"),
        ("iwn Im", (OMEGA, IM), "Matsubara"),
        ("", (TAU, IN_TAU), "imaginary time"),
        ("", (IN_TAU + 3e-3 * NOISE[0, :41], TAU), "imaginary time"),
        ("", (TAU, IN_TAU, 0 * TAU), "imaginary time"),
        ("tau Delta", (TAU, IN_TAU), "imaginary time"),
    ],
)
def test_layouts_that_are_refused(read, header, columns, message):
    with pytest.raises(InputError, match=message):
        read(header, *columns)


def test_a_flat_band_with_infinities_in_its_real_part(read):
    omega = np.linspace(-2, 2, 21)
    with np.errstate(divide="ignore"):
        real = 0.1 / np.pi * np.log(np.abs((omega + 1) / (omega - 1)))
    gamma = 0.1 * (np.abs(omega) <= 1)
    assert np.array_equal(read("", omega, real, -gamma).delta_retarded, -gamma)


@pytest.mark.parametrize(
    "row",
    [
        "-4.2x 0.012",
        "-4.2",
        "******* 0.012",
        "O.5 0.012",
        "-4.2 abc",
        "abc 0.0121",
        "#DIV/0! 0.012",
        "about -4.2 0.012",
    ],
)
def test_a_broken_first_row_is_no_title(tmp_path, row):
    np.savetxt(tmp_path / "lead.dat", np.column_stack([OMEGA, -IM]), header=row, comments="")
    with pytest.raises(InputError, match="line 1"):
        gpuamea.read_lead(tmp_path / "lead.dat")


def test_read_lead_says_how_it_read(read, capsys):
    read("omega -ImDelta/pi", OMEGA, -IM / np.pi)
    assert "Γ = +π × column 2" in capsys.readouterr().err


def test_triqs_archives(tmp_path):
    def add(name, values, scheme="MeshReFreq", key="Format"):
        with h5py.File(tmp_path / "a.h5", "a") as file:
            file[f"{name}/data"] = np.stack([values.real, values.imag], axis=-1)
            mesh = file.create_group(f"{name}/mesh")
            mesh.attrs[key] = np.bytes_(scheme)
            mesh.update(
                {"points": OMEGA} if "Pts" in scheme else {"min": -4.0, "max": 4.0, "size": 41}
            )

    def gamma(place=""):
        return gpuamea.read_lead(f"{tmp_path}/a.h5{place}").delta_retarded

    one = DELTA[:, None, None]
    add("Delta_iw/imp", one, "MeshImFreq")
    with pytest.raises(InputError, match="imaginary"):
        gamma()
    add("G_w/imp", 2 * one), add("Delta_w/up", one, "MeshReFreqPts", "TRIQS_HDF5_data_scheme")
    assert np.array_equal(gamma(), IM)
    add("Delta_w/down", one * np.diag([3, 4]))
    for place, message in (("", "choose one"), (":x", "it holds")):
        with pytest.raises(InputError, match=message):
            gamma(place)
    assert np.array_equal(gamma(":Delta_w/up"), IM) and np.allclose(
        gamma(":Delta_w/down[1]"), 4 * IM
    )


def random_table(seed):
    """The header, the columns, ω and Γ. A factor of π is always in the header, or beside Re Δ."""
    random = np.random.default_rng(seed)
    x = np.linspace(-1, 1, random.integers(40, 400))
    omega = 5 * (x if random.random() < 0.6 else np.sinh(3 * x) / np.sinh(3)) + random.uniform(
        -1, 1
    )
    count = random.integers(1, 4)
    poles = random.uniform(-2, 2, count) - 1j * random.uniform(0.3, 1.5, count)
    delta = (random.uniform(0.1, 1, count) / (omega[:, None] - poles)).sum(axis=1)
    if random.random() < 0.3:
        delta = gpuamea.Semicircle(half_width=random.uniform(1.5, 3.5)).retarded(omega)
    noise = random.choice([0, 1e-3, 5e-3]) * np.abs(delta.imag).max()
    delta = delta + noise * (random.uniform(-1, 1, (len(x), 2)) @ [1, 1j])
    named, with_real = random.random() < 0.4, random.random() < 0.7
    name, factor = [("ImDelta", 1), ("Gamma", -1), ("-ImDelta", -1), ("-ImDelta/pi", -1 / np.pi)][
        random.integers(4 if named or with_real else 3)
    ]
    columns = {"omega": omega, name: factor * delta.imag}
    if with_real:
        columns["ReDelta"] = delta.real + random.choice([0, 0, 0.5, -3, 10])
    if random.random() < 0.3:
        columns["error"] = random.choice([0, 0.002]) + random.choice([0, 0.01]) * random.random(
            len(x)
        )
    order = random.permutation(list(columns)) if random.random() < 0.6 else list(columns)
    rows = slice(None, None, random.choice([1, -1]))
    return (
        " ".join(order) * named,
        [columns[key][rows] for key in order],
        omega,
        np.maximum(-delta.imag, 0),
    )


def is_read(path, seed):
    header, table, omega, gamma = random_table(seed)
    np.savetxt(path, np.column_stack(table), "%.8g", header=header)
    try:
        lead = gpuamea.read_lead(path)
    except InputError as error:
        assert not header and "--columns" in str(error)
        return False
    assert np.allclose(lead.omega, omega) and np.allclose(-lead.delta_retarded, gamma, atol=1e-6)
    assert lead.thermal()
    return True


@settings(max_examples=150)
@given(seed=st.integers(0, 2**32))
def test_any_layout_is_read_right_or_refused(tmp_path, seed):
    is_read(tmp_path / "lead.dat", seed)


def test_most_layouts_are_read(tmp_path):
    assert np.mean([is_read(tmp_path / "lead.dat", seed) for seed in range(150)]) > 0.7


def test_too_many_rows_are_refused_before_they_are_parsed(tmp_path, monkeypatch):
    (tmp_path / "lead.dat").write_text("1 2\n" * 2_000_001)
    monkeypatch.delattr(columns, "_table")
    with pytest.raises(InputError, match="limit is 2000000"):
        gpuamea.read_lead(tmp_path / "lead.dat")


@pytest.mark.parametrize("rows", [20_000, pytest.param(1_000_000, marks=pytest.mark.validate)])
def test_memory_grows_as_the_file(tmp_path, rows):
    omega = np.linspace(-4, 4, rows)
    delta = 0.3 / (omega - 0.2 + 0.8j)
    np.savetxt(tmp_path / "lead.dat", np.column_stack([omega, delta.imag, delta.real + 1]), "%.8f")
    tracemalloc.start()
    lead, peak = gpuamea.read_lead(tmp_path / "lead.dat"), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.allclose(lead.delta_retarded, delta.imag) and peak < 2e6 + 500 * rows

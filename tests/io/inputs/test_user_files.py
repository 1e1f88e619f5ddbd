import json
import re

import numpy as np
import pytest

import gpuamea
from gpuamea import InputError
from gpuamea.base.serialisation import fingerprint
from gpuamea.io.inputs.tables import read_and_describe
from tests.support import path_of, system_of

OMEGA = np.round(np.linspace(-2, 2, 41), 6)
GAMMA = np.round(np.sqrt(1 - OMEGA**2 / 4) * (1 + OMEGA / 4), 6)


def table(*columns, separator=" ", form="{:.6f}"):
    return "".join(
        separator.join(form.format(x) for x in row) + "\n" for row in zip(*columns, strict=True)
    )


CLEAN = table(OMEGA, GAMMA)
FORMS = {
    "Im": table(OMEGA, -GAMMA),
    "Re and Im": table(OMEGA, OMEGA / 2, -GAMMA),
    "advanced": table(OMEGA, OMEGA / 2, GAMMA),
    "named columns": "Im Delta,omega,Re Delta\n" + table(-GAMMA, OMEGA, OMEGA / 2, separator=","),
    "error column": "# omega Gamma error\n" + table(OMEGA, GAMMA, 0 * GAMMA + 0.01),
    "complex pairs": "".join(f"{w} ({w / 2},{-g})\n" for w, g in zip(OMEGA, GAMMA, strict=True)),
    "row numbers": ",a,b\n" + table(range(41), OMEGA, GAMMA, separator=",", form="{}"),
    "labels": CLEAN.replace("\n", " checked\n"),
    "tabs": table(OMEGA, GAMMA, separator="\t"),
    "commas": table(OMEGA, GAMMA, separator=", "),
    "quoted": table(OMEGA, GAMMA, separator=",", form='"{}"').replace(".", ","),
    "semicolons": table(OMEGA, GAMMA, separator=";", form="{:.7g}").replace(".", ","),
    "tabs, decimal commas": table(OMEGA, GAMMA, separator="\t", form="{:.7g}").replace(".", ","),
    "titles": "Lead 2, T = 0.1\n2024 run of the left lead\n41\n# made by DMFT\nω (eV)\tΓ(ω)\n"
    + CLEAN,
    "comments": CLEAN.replace("\n", " ! ok\n# more\n", 3),
    "empty rows": table(OMEGA, GAMMA, separator=";").replace("\n", ";\n;;\n\n"),
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "code page": ("# größe\n" + CLEAN).encode("cp1252"),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "Fortran": table(OMEGA, GAMMA, form="{:16.8E}").replace("E", "D"),
    "typographic minus": CLEAN.replace("-", "−"),
    "descending": table(OMEGA[::-1], GAMMA[::-1]),
    "branch by branch": table(np.r_[OMEGA[20:], OMEGA[20::-1]], np.r_[GAMMA[20:], GAMMA[20::-1]]),
}


def saved(folder, content, name="lead.dat"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_the_clean_table(tmp_path, form):
    omega, lead = np.linspace(-3, 3, 301), gpuamea.read_lead(saved(tmp_path, FORMS[form]))
    assert np.array_equal(lead.imaginary_parts(omega)[0], -np.interp(omega, OMEGA, GAMMA))


def test_the_reading_is_described(tmp_path):
    assert "ω, Γ; Γ = +column 2" in read_and_describe(saved(tmp_path, CLEAN), 0, 0.1)[1]
    assert (
        "Im Δ; Γ = −column 3" in read_and_describe(saved(tmp_path, FORMS["Re and Im"]), 0, 0.1)[1]
    )


LOGARITHMIC = np.r_[-np.geomspace(2, 1e-6, 900), np.geomspace(1e-6, 2, 900)]
UNEVEN = 2 * np.sin(np.sort(np.random.default_rng(0).uniform(-np.pi / 2, np.pi / 2, 500)))


@pytest.mark.parametrize(
    ("omega", "gamma", "lead"),
    [
        (LOGARITHMIC, np.sqrt(1 - LOGARITHMIC**2 / 4), gpuamea.Semicircle(mu=0.6)),
        (UNEVEN, np.sqrt(1 - UNEVEN**2 / 4), gpuamea.Semicircle(mu=0.6)),
        ([-50, -2 - 1e-9, -2, 2, 2 + 1e-9, 50], [0, 0, 1, 1, 0, 0], gpuamea.FlatBand(mu=0.6)),
        ([50, 2, 2, -2, -2, -50], [0, 0, 1, 1, 0, -1e-4], gpuamea.FlatBand(mu=0.6)),
    ],
)
def test_any_grid_gives_the_same_fit(tmp_path, omega, gamma, lead):
    read = gpuamea.read_lead(saved(tmp_path, table(omega, gamma, form="{:.15g}")), mu=0.6)
    found, wanted = (gpuamea.fit_lead(source, 4, cost="paper").fits[-1] for source in (read, lead))
    assert found.chi == pytest.approx(wanted.chi, rel=0.01)
    assert np.allclose(found.hybridization(OMEGA), wanted.hybridization(OMEGA), atol=0.02)


MATSUBARA = (2 * np.arange(50) + 1) * np.pi / 10


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table(OMEGA, GAMMA - 0.3), r"line 1: .*both signs"),
        ("# w G\n" + CLEAN.replace(f"{GAMMA[5]:.6f}", "NaN"), r"line 7: .*NaN"),
        (CLEAN.replace(f"{GAMMA[5]:.6f}", "#N/A"), r"line 6: '#N/A' is not a number"),
        (table(MATSUBARA, 0 * MATSUBARA, -1 / (MATSUBARA + 1)), r"line 1: .*Matsubara.*T = 0\.1"),
        (table(np.r_[-MATSUBARA, MATSUBARA], np.r_[1 / MATSUBARA, -1 / MATSUBARA]), "Matsubara"),
        (table(OMEGA, GAMMA, separator=",").replace(".", ","), r"line 1: .*ambiguous"),
        (CLEAN + table(OMEGA, 2 * GAMMA), "one data set"),
        (CLEAN + "spin down\n" + CLEAN, r"line 42: .*interrupts"),
        (CLEAN + "2.1\n", "line 42: 1 columns"),
        (table(OMEGA, 0 * GAMMA), "zero everywhere"),
        ("omega Re\n" + CLEAN, "no Im"),
        ("", "empty"),
        ("only words\n", "no table"),
        (bytes(range(256)), "not a text file|no table"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_bad_tables_name_the_cause_and_the_line(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        gpuamea.read_lead(saved(tmp_path, content))


SYSTEM = path_of("two-modes").read_text()


@pytest.mark.parametrize(
    "content",
    [
        SYSTEM.encode("utf-8-sig"),
        SYSTEM.replace(", ", ",\r\n").encode("utf-16"),
        "// two modes\n" + SYSTEM.replace("]]}", "],],} # rows\n"),
        SYSTEM.replace('"gamma1"', "“Gamma1”").replace("1.5", "15.0D-1"),
    ],
    ids=range(4),
)
def test_systems_as_people_save_them(tmp_path, content):
    assert fingerprint(gpuamea.read_system(saved(tmp_path, content))) == fingerprint(
        system_of("two-modes")
    )


def test_a_real_matrix_may_be_a_plain_list(tmp_path):
    content = json.dumps(
        {
            "hamiltonian": [[0, 1], [1, 0]],
            "gamma1": {"real": [[1, 0], [0, 0]]},
            "gamma2": [[0, 0], [0, 1]],
        }
    )
    assert gpuamea.read_system(saved(tmp_path, content)).hamiltonian[0, 1] == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SYSTEM[:-30], "not valid JSON at line 1"),
        (SYSTEM.replace("interactions", "interaction"), "did you mean 'interactions'"),
        (SYSTEM.replace("gamma2", "gamma1"), "twice"),
        (SYSTEM.replace("0.172792096032", "NaN"), "hamiltonian.*NaN"),
        (SYSTEM.replace("0.172792096032", "null"), "hamiltonian"),
        ("[1, 2]", "must be an object"),
        ("[" * 100_000, "JSON"),
    ],
    ids=range(7),
)
def test_bad_systems_name_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        gpuamea.read_system(saved(tmp_path, content))


PROBLEM = """[model]
kind = "anderson"
interaction = 3.0
level = -1.5

[[leads]]
file = "data/table.dat"
temperature = 0.1
mu = 0.5

[solver]
bath_sites = 2

[measure]
spectrum = true
"""


@pytest.fixture
def read_problem(tmp_path):
    (tmp_path / "data").mkdir()
    saved(tmp_path, CLEAN, "data/table.dat")
    return lambda content: gpuamea.read_problem(saved(tmp_path, content, "problem.toml")).problem


@pytest.mark.parametrize(
    "content",
    [
        PROBLEM.replace("\n", "\r\n").encode("utf-16"),
        PROBLEM.encode("utf-8-sig"),
        PROBLEM.replace("data/", "data\\"),
        PROBLEM.replace("0.5", ".5")
        .replace("-1.5", "−1,5")
        .replace("0.1", "1.0D-1")
        .replace("true", "True"),
        PROBLEM.replace('kind = "anderson"', "Kind = “Anderson”")
        .replace("[[leads]]", "[leads]")
        .replace("3.0", "3"),
    ],
    ids=range(5),
)
def test_problems_as_people_save_them(read_problem, content):
    assert fingerprint(read_problem(content)) == fingerprint(read_problem(PROBLEM))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "temperature",
            "temprature",
            "lead 1: unknown key 'temprature'; did you mean 'temperature'",
        ),
        ("[solver]", "[solvr]", "did you mean 'solver'"),
        ("level", "tolerance", "belongs under [solver]"),
        ("level", "hopping", "unknown key 'hopping'"),
        ("anderson", "kondo", "anderson, irlm"),
        ('"anderson"', '"irlm"', "two leads"),
        ("interaction = 3.0", "", "interaction is missing"),
        ("0.1", "-0.1", "temperature must not be negative"),
        ("0.1", "nan", "finite"),
        ("3.0", "1,500", "ambiguous"),
        ("table.dat", "absent.dat", "No such file"),
        ("mu = 0.5", 'shape = "flat"', "either file or shape"),
        ("bath_sites = 2", "bath_sites = 40", "memory"),
        ("[model]", "[model", "line 1"),
    ],
)
def test_bad_problems_name_the_cause(read_problem, old, new, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_problem(PROBLEM.replace(old, new))

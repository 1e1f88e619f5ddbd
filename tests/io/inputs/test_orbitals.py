"""The keys of system and problem files for several orbitals, and for more functions."""

import json
import re

import numpy as np
import pytest

import gpuamea
from gpuamea import InputError
from tests.io.inputs.test_archives import OMEGA, archive
from tests.io.inputs.test_matrices import DELTA, GAMMA, has_gamma

HOP = [[0, 1, 0, 2, 0.3 + 0.1j], [0, 2, 0, 1, 0.3 - 0.1j]]
IDENTITY = np.eye(3).tolist()


def system(folder, **keys):
    matrices = dict.fromkeys(("hamiltonian", "gamma1", "gamma2"), IDENTITY)
    (folder / "a.json").write_text(json.dumps(matrices | keys))
    return gpuamea.read_system(folder / "a.json")


@pytest.mark.parametrize(
    "entries",
    [
        [[0, 1, 0, 2, {"real": 0.3, "imag": 0.1}], ["0", 2, 0, 1, {"Real": "0.3", "imag": -0.1}]],
        {
            "real": [[0, 1, 0, 2, "0.3"], [0, 2, 0, 1, 0.3]],
            "imag": [[0, 2, 0, 1, -0.1], [0, 1, 0, 2, "0.1"]],
        },
    ],
)
def test_two_body_terms_of_a_system(tmp_path, entries):
    wanted = gpuamea.LindbladSystem(IDENTITY, IDENTITY, IDENTITY, two_body=HOP)
    assert dict(system(tmp_path, two_body=entries).two_body_terms) == dict(wanted.two_body_terms)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"two_body": [[0, 1, 0, 2, 0.3]]}, "must be Hermitian"),
        ({"two_body": {"imag": [[0, 1, 0.3]]}}, "five numbers"),
        ({"two_body": {"real": 0.3}}, "two_body.real must be a list"),
        ({"two_body": [[0, 1, 0, 1, {"re": 1}]]}, "did you mean 'real'"),
        ({"two-body": []}, "did you mean 'two_body'"),
    ],
)
def test_bad_two_body_terms(tmp_path, keys, message):
    with pytest.raises(InputError, match=rf"a\.json: .*{message}"):
        system(tmp_path, **keys)


IMPURITY = 'kind = "impurity"\nhamiltonian = [[-1, 0], [0, 1]]\n'
ANDERSON = 'kind = "anderson"\ninteraction = 1\n'
FLAT = 'shape = "flat"\n'
SHARED = FLAT + "couplings = [1, 0.4]\n"


@pytest.fixture
def read(tmp_path):
    archive(tmp_path / "a.h5", Delta_w=DELTA, unit=DELTA[:, :1, :1] * np.eye(2))
    np.savetxt(tmp_path / "a.dat", np.column_stack([OMEGA, GAMMA[:, 0, 0]]))

    def read(model=IMPURITY, leads=(SHARED,), measure=""):
        tables = "".join(f"[[leads]]\n{lead}\n" for lead in leads)
        (tmp_path / "a.toml").write_text(f"[model]\n{model}\n{tables}[measure]\n{measure}\n")
        return gpuamea.read_problem(tmp_path / "a.toml")

    return read


@pytest.mark.parametrize(
    "keys",
    [
        "kanamori = { interaction = 3.0, hund = 0.6, inter_orbital = 2 }",
        'Kanamori = { Interaction = 3., HUND = .6, inter-orbital = "2" }',
        "[model.kanamori]\ninteraction = 3\nhund = 0,6\ninter_orbital = 2",
    ],
)
def test_kanamori(read, keys):
    wanted = gpuamea.Kanamori(interaction=3, hund=0.6, inter_orbital=2)
    assert read(IMPURITY + keys).problem.model.kanamori == wanted


def test_complex_coulomb_entries(read):
    keys = "coulomb = [[0, 0, 1, 1, {imag = 0.2}], [1, 1, 0, 0, {Real = 0, Imag = -0.2}]]"
    found = read(IMPURITY + keys).problem.model.coulomb
    assert found.tolist() == [[0, 0, 1, 1, 0.2j], [1, 1, 0, 0, -0.2j]]


@pytest.mark.parametrize("source", [FLAT, 'file = "a.dat"\n'])
@pytest.mark.parametrize(
    "couplings", ["{real = [1, 0], imag = [0, 0.4]}", '["1", {real = 0, imag = .4}]']
)
def test_couplings_and_polarization(read, source, couplings):
    (lead,) = read(leads=[f"{source}couplings = {couplings}\npolarization = 0.3"]).problem.leads
    assert (lead.couplings, lead.polarization) == ((1, 0.4j), 0.3)


def test_each_lead_gets_its_orbitals(read):
    leads = [FLAT + "orbital = 1", SHARED, SHARED + "orbitals = [1, 0]", 'file = "a.h5"']
    problem = read(leads=[*leads, 'file = "a.h5:unit"\norbitals = [1, 0]']).problem
    assert problem.touched == ((1,), (0, 1), (1, 0), (0, 1), (1, 0))
    assert has_gamma(problem.leads[3], GAMMA) and problem.leads[4].size == 2


def test_the_warning_of_dropped_entries_names_the_remedy(read):
    leads = [f'file = "a.h5:Delta_w[{k}]"\norbital = {k}' for k in (0, 1)]
    assert "`orbitals = [0, 1]`" in read(leads=leads).warnings[0]


def test_the_default_temperature_is_judged_with_the_couplings(read):
    assert not read().warnings
    assert "no temperature" in read(leads=[FLAT + "couplings = [0.05, 0.05]"]).warnings[0]


@pytest.mark.parametrize("spectrum", ["true", "false"])
def test_a_susceptibility_takes_the_grids(read, spectrum):
    keys = "susceptibility = true\nomega_max = 2\nomega_points = 3\nt_max = 9\ndt = 0.5\n"
    file = read(measure=f"{keys}matsubara = 7\nspectrum = {spectrum}")
    options = file.problem.susceptibility
    assert (options.omega.tolist(), options.t_max, options.dt) == ([-2, 0, 2], 9, 0.5)
    assert file.problem.matsubara == 7 and not file.warnings
    assert bool(file.problem.spectrum) == (spectrum == "true")


def test_idle_keys_of_the_measure(read):
    (warning,) = read(measure="susceptibility = true\ndt = 1\npredict_tail = true").warnings
    assert warning.startswith("predict_tail in")
    assert read(measure="matsubara = 3\ndt = 1").warnings[0].startswith("dt in")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": IMPURITY + "kanamori = {U = 3}"}, "did you mean 'interaction'"),
        ({"model": IMPURITY + "kanamori = {interaction = 3, J = 1}"}, "did you mean 'hund'"),
        ({"model": IMPURITY + "kanamori = {Uprime = 3}"}, "did you mean 'inter_orbital'"),
        ({"model": IMPURITY + "kanamori = {hund = 3}"}, "interaction is missing"),
        ({"model": IMPURITY + "J = 1"}, "belongs under [model.kanamori], as 'hund'"),
        ({"model": IMPURITY + "couplings = [1, 1]"}, "belongs under [[leads]]"),
        ({"model": IMPURITY + "matsubara = 5"}, "belongs under [measure]"),
        ({"model": ANDERSON + "Kanamori = {interaction = 3}"}, 'use kind = "impurity"'),
        ({"model": ANDERSON + "coulomb = []"}, 'use kind = "impurity"'),
        ({"model": ANDERSON, "leads": ['file = "a.h5"']}, "a.h5:Delta_w[0]'"),
        ({"leads": [SHARED + "coulomb = []"]}, "belongs under [model]"),
        ({"leads": [SHARED + "polarisation = 0.3"]}, "did you mean 'polarization'"),
        ({"leads": [FLAT + "coupling = [1, 1]"]}, "did you mean 'couplings'"),
        ({"leads": [FLAT + "orbital = [0, 1]"]}, "write couplings = [1.0, 1.0] instead"),
        ({"leads": [FLAT + "orbitals = [1, 0]"]}, "[1.0, 1.0] with orbitals = [1, 0]"),
        ({"leads": [FLAT + "couplings = [1, true]"]}, "only numbers"),
        ({"leads": [FLAT + "couplings = [1, 1, 1]"]}, "3 couplings"),
        ({"leads": [SHARED + "orbital = 0"]}, "takes the place of orbital"),
        ({"leads": [FLAT + "orbital = 0\norbitals = [1]"]}, "either orbital or orbitals"),
        ({"leads": [FLAT + "orbital = 0", FLAT]}, "lead 2: orbital is missing"),
        ({"leads": ['file = "a.h5"\norbital = [0, 1]']}, "write orbitals = [0, 1]"),
        ({"leads": ['file = "a.h5"\ncouplings = [1, 1]']}, "one function is needed"),
        ({"leads": ['file = "a.dat"\norbitals = [0, 1]']}, "give `couplings`"),
        ({"measure": "matsubara = true"}, "give a number"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_problems_name_the_remedy(read, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(**keys)

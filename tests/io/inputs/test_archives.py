"""Δ from archives of TRIQS and NumPy."""

import re

import h5py
import numpy as np
import pytest

import gpuamea
from gpuamea import InputError

OMEGA = np.linspace(-4, 4, 41)
DELTA = 0.4 / (OMEGA - 0.3 + 0.8j)
MATRIX = DELTA[:, None, None]


def archive(path, mesh="MeshReFreq", **functions):
    """Two underscores stand for a slash."""
    with h5py.File(path, "w") as file:
        for name, values in functions.items():
            group = file.create_group(name.replace("__", "/"))
            group.attrs["Format"] = "Gf"
            if np.iscomplexobj(values):
                group["data"] = np.stack([values.real, values.imag], axis=-1)
                group["data"].attrs["__complex__"] = "1"
            else:
                group["data"] = values
            group.create_group("mesh").update({"min": -4.0, "max": 4.0, "size": 41})
            group["mesh"].attrs.update({"Format": mesh} if mesh else {})
    return path


def is_delta(name):
    return np.allclose(gpuamea.read_lead(name).delta_retarded, DELTA.imag)


def refusal(name):
    with pytest.raises(InputError) as caught:
        gpuamea.read_lead(name)
    return str(caught.value)


@pytest.mark.parametrize(
    "name", ["Gw", "G0w", "Sigmaw", "gf", "delta_Sigma", "Re_Delta", "hyb__G_w", "x__up"]
)
def test_a_function_is_not_taken_for_delta_without_evidence(tmp_path, name):
    message = refusal(archive(tmp_path / "a.h5", **{name: MATRIX}))
    assert "named as a hybridization" in message and is_delta(re.search(r"as '(.*)'", message)[1])


@pytest.mark.parametrize("name", ["Delta_w", "DeltaW__up", "it__3__hyb", "Delta0_w__0"])
def test_its_name_is_evidence(tmp_path, name):
    assert is_delta(archive(tmp_path / "a.h5", G_w=2 * MATRIX, **{name: MATRIX}))


def test_only_what_can_be_read_is_suggested(tmp_path):
    path = archive(tmp_path / "a.h5", A_w=-MATRIX.imag + 0j, B=MATRIX.real, G=MATRIX * [[1, 1]] * 2)
    assert "none of those" in refusal(path)
    path = archive(path, A_w=-MATRIX.imag + 0j, G_w=MATRIX * [[1, 3], [3, 2]])
    assert "A_w" not in refusal(path) and is_delta(re.search(r"as '(.*)'", refusal(path))[1])
    assert "zero everywhere" in refusal(f"{path}:A_w")


@pytest.mark.parametrize("values", [MATRIX.imag, -DELTA.imag, MATRIX.imag * np.eye(2), DELTA])
def test_real_and_scalar_data(tmp_path, values):
    assert is_delta(archive(tmp_path / "a.h5", Delta_w=values))


@pytest.mark.parametrize("mode", ["r", "a"])
def test_files_that_h5py_has_open(tmp_path, mode):
    path = archive(tmp_path / "a.h5", Delta_w=MATRIX)
    gpuamea.fit_lead(gpuamea.Semicircle(), 1, output=tmp_path / "fit.h5")
    with h5py.File(path, mode) as theirs, h5py.File(tmp_path / "fit.h5", mode):
        assert is_delta(path) and gpuamea.load(tmp_path / "fit.h5").fits and "Delta_w" in theirs


@pytest.mark.parametrize(
    ("mesh", "words"),
    [
        ("MeshReTime", "real time"),
        ("MeshDLR", "Lehmann"),
        ("MeshOdd", "MeshOdd"),
        ("", "min, size"),
    ],
)
def test_a_refusal_names_the_mesh(tmp_path, mesh, words):
    assert words in refusal(archive(tmp_path / "a.h5", mesh, Delta=MATRIX))


def test_a_sound_file_is_not_called_broken(tmp_path):
    path = tmp_path / "a.h5"
    for values in (MATRIX.real, MATRIX[:7], DELTA[:, None] * [1, 2, 3], MATRIX * np.nan):
        assert "damaged" not in refusal(archive(path, Delta_w=values))
    with h5py.File(archive(path, Delta_w=MATRIX), "a") as file:
        del file["Delta_w/mesh/min"]
    assert "without min" in refusal(path)
    path.write_bytes(path.read_bytes()[:2000])
    assert "damaged" in refusal(path)


@pytest.mark.parametrize("link", [0, 0.5])
def test_dropped_off_diagonal_elements_are_warned_of(tmp_path, cli, link):
    values = MATRIX * [[1, link], [link, 2]]
    archive(tmp_path / "a.h5", Delta_w=values), np.savez("a.npz", omega=OMEGA, delta=values)
    for name in ("a.h5:Delta_w[0]", "a.npz:delta[0]"):
        (tmp_path / "a.toml").write_text(
            f'[model]\nkind = "anderson"\ninteraction = 0\n[[leads]]\nfile = "{name}"\n'
        )
        assert ("off-diagonal" in "".join(gpuamea.read_problem("a.toml").warnings)) == bool(link)
        printed = cli(f"fit --bath-sites 1 --mu 0 --json --lead {name}").out
        assert ("50% of its entry" in printed) == bool(link) and is_delta(name)


@pytest.mark.parametrize(
    "arrays",
    [
        {"omega": OMEGA, "delta": DELTA},
        {"Delta_w": MATRIX, "w": OMEGA, "beta": 10.0, "G": 2 * DELTA, "note": np.array([{}, 1])},
        {"w": OMEGA[::-1], "Gamma": -DELTA.imag[::-1].astype("f4")},
        {"energy": OMEGA, "re_delta": DELTA.real, "im_delta": DELTA.imag},
        {"arr_0": OMEGA, "arr_1": DELTA},
        {"data": np.array([OMEGA, DELTA.real, DELTA.imag])},
    ],
)
def test_numpy_archives_read_like_tables(tmp_path, arrays):
    np.savez_compressed(tmp_path / "a.npz", **arrays)
    assert is_delta(tmp_path / "a.npz")


def test_numpy_archives_in_doubt(tmp_path):
    path = tmp_path / "a.npz"
    for arrays, words in [
        ({"omega": OMEGA, "G": DELTA}, "named as a hybridization"),
        ({"omega": OMEGA, "delta": DELTA[:-1]}, "one length"),
        ({"delta": DELTA}, "no frequencies"),
        ({"iw": OMEGA, "delta": DELTA}, "Matsubara"),
        ({"delta": np.array([{}, {}])}, "no plain arrays"),
        ({"omega": OMEGA, "delta_up": DELTA, "delta_dn": 2 * DELTA}, "ambiguous"),
    ]:
        np.savez(path, **arrays)
        assert words in refusal(path)
    assert is_delta(f"{path}:delta_up")
    np.savez(path, G=2 * DELTA, grid=OMEGA, other=DELTA)
    assert is_delta(f"{path}:other") and "no matrix" in refusal(f"{path}:other[3]")
    np.save(tmp_path / "a.npy", np.column_stack([OMEGA, DELTA.imag]))
    assert is_delta(tmp_path / "a.npy")
    path.write_bytes(path.read_bytes()[:500])
    assert "damaged" in refusal(path)

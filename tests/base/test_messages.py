"""A warning is its text, and keeps its kind wherever it goes."""

import json
import pickle

import h5py

import gpuamea
from gpuamea import Anderson, FlatBand, Problem
from gpuamea.base.messages import Kind
from gpuamea.io.export import to_json

COLD = Problem(
    model=Anderson(interaction=6), leads=FlatBand(half_width=10, temperature=0.01), bath_sites=1
)


def kinds(result):
    return [warning.kind for warning in result.warnings]


def test_through_a_file_a_pickle_and_json(tmp_path):
    found = gpuamea.run(COLD, method="ci", rates="positive", output=tmp_path / "run.h5")
    assert kinds(found) == [Kind.WARM_BATH, Kind.UNCOMPARED]
    for copy in (gpuamea.load(tmp_path / "run.h5"), pickle.loads(pickle.dumps(found))):
        assert copy.warnings == found.warnings and kinds(copy) == kinds(found)
    assert json.loads(to_json(found))["warnings"] == list(found.warnings)
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        assert file["result/warnings/0"][()].decode() == found.warnings[0]
        del file["result/warnings/0"].attrs["kind"]
    assert kinds(gpuamea.load(tmp_path / "run.h5")) == [Kind.UNKNOWN, Kind.UNCOMPARED]


def test_a_sweep_gives_a_warning_once_for_all_its_points():
    found = gpuamea.sweep(COLD, {"temperature": [0.01, 0.02, 0.03]}, rates="positive")
    assert sorted(kinds(found)) == [Kind.UNCOMPARED, Kind.WARM_BATH]
    assert all(warning.startswith("at all points: ") for warning in found.warnings)

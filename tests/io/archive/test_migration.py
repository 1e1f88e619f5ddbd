"""What the files in tests/released do not show."""

import tarfile

import pytest

import gpuamea
from gpuamea.io.archive.migration import migrated
from gpuamea.runtime.ledger import Ledger
from tests.support import ROOT


@pytest.mark.parametrize(("affordable", "choice"), [(True, "ci"), (False, None)])
def test_a_run_keeps_its_choice_of_baths(affordable, choice):
    settings = {"seed": 1, "affords_ci": affordable}
    assert migrated(settings, 3) == {"seed": 1, "signed_choice": choice}


@pytest.mark.parametrize(
    ("marks", "version", "kind"),
    [
        ({}, 1, "evolve_study_1"),
        ({"first_format": True}, 2, "evolve_study_1"),
        ({"first_format": False}, 2, "evolve_study_2"),
        ({"by_lead": False}, 3, "evolve_study_2"),
        ({}, 3, "evolve_study"),
    ],
)
def test_a_study_stays_that_of_the_release_which_began_it(marks, version, kind):
    assert migrated({"type": "evolve_study", **marks}, version) == {"type": kind}


def test_a_curve_of_version_1_goes_on_with_its_own_random_numbers(tmp_path, monkeypatch):
    with tarfile.open(ROOT / "tests" / "released" / "version-1.tar.xz") as archive:
        (tmp_path / "iv.h5").write_bytes(archive.extractfile("iv.h5").read())
    before = gpuamea.load(tmp_path / "iv.h5").run.simulated_time
    monkeypatch.delattr(Ledger, "begin_point")
    assert gpuamea.resume(tmp_path / "iv.h5", tolerance=1e-3).run.simulated_time > before

"""The tutorial's commands and the examples, run as they stand."""

import doctest
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gpuamea
from gpuamea.cli.commands import gpuamea as commands
from tests.support import ROOT


def run(folder, *command):
    search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PATH": search}
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def example(folder, name, arguments):
    """The decimal numbers in each line that it prints."""
    printed = run(folder, sys.executable, ROOT / "examples" / name, *arguments.split())
    return [
        [float(x) for x in re.findall(r"-?\d+\.\d+", line.split(":")[1])]
        for line in printed.splitlines()
    ]


GUIDES = ["guides/conductance.md", "guides/leads.md", "guides/dmft.md", "guides/molecules.md"]


@pytest.mark.parametrize(
    "page", ["tutorial.md", *(pytest.param(page, marks=pytest.mark.validate) for page in GUIDES)]
)
def test_the_commands_on_a_page(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    blocks = re.findall(
        r"```(sh|python)\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.S
    )
    assert len(blocks) > 1
    for language, code in blocks:
        assert run(
            tmp_path, *(("bash", "-ec") if language == "sh" else (sys.executable, "-c")), code
        )


def test_the_reference_names_every_command_and_option():
    manual = (ROOT / "docs" / "reference.md").read_text("utf-8")
    for name, command in commands.commands.items():
        assert f"`{name}" in manual
        for option in (
            option
            for parameter in command.params
            for option in parameter.opts
            if option.startswith("--")
        ):
            assert option in manual, option


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page, target)


def test_spectra(tmp_path):
    peaks = [line[0] for line in example(tmp_path, "spectra.py", "--sites 5 --seconds 0.1")]
    assert peaks[0] > peaks[1] > peaks[2] and (tmp_path / "spectra.png").exists()


def test_anderson(tmp_path):
    (unbiased, _), (biased, _) = example(
        tmp_path, "anderson.py", "--interaction 2 --bath-sites 2 --bias 0 6 --seconds 0.3"
    )
    assert 1 > unbiased > biased > 0 and (tmp_path / "anderson.png").exists()


@pytest.mark.parametrize("name", gpuamea.__all__)
def test_the_examples_in_docstrings(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public = getattr(gpuamea, name)
    names = dict(vars(sys.modules[public.__module__]))
    examples = doctest.DocTestParser().get_doctest(public.__doc__, names, name, None, 0)
    assert not doctest.DocTestRunner().run(examples).failed
    if inspect.isfunction(public):
        assert examples.examples
        for argument in inspect.signature(public).parameters:
            assert re.search(rf"\b{argument}(:|`)", public.__doc__), argument

"""The matrix-free product against its plain twin."""

import re
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuamea.base.kernels import compiled
from gpuamea.solvers.ci.product import copies, programs
from gpuamea.solvers.ci.product.engine import Engine, Product
from gpuamea.solvers.ci.product.folding import folded
from gpuamea.solvers.ci.product.routes import RoutedOperator
from gpuamea.solvers.ci.product.terms import Ladder, mirrored, transposed
from gpuamea.solvers.ci.states.maps import OrbitalMap, group_of, hermitian_conjugation
from gpuamea.solvers.ci.states.packing import packing_of
from gpuamea.solvers.ci.states.space import Kind, Space, halves_of
from gpuamea.solvers.trajectories.backends.cupy_api import kernel_source
from gpuamea.solvers.trajectories.backends.nvrtc import compile_kernels
from tests.solvers.ci import twin


def pairs(orbitals, charge, counted=True):
    return Kind(orbitals, charge, 1, counted), Kind(orbitals, charge, -1, counted)


LAYOUTS = {
    "spins": (pairs(3, 0), pairs(4, 1)),
    "one charge": tuple(zip(pairs(5, 0), strict=True)),
    "three charges": (pairs(2, 0) + pairs(1, 2), pairs(3, 1)),
    "kept impurity": (pairs(1, 0, False) + pairs(2, 0), pairs(1, 1, False) + pairs(2, 1)),
    "kept, one charge": tuple(zip(pairs(2, 0, False), pairs(3, 0), strict=True)),
}
SETS = compiled().instruction_sets()


def noise(random, *shape):
    return random.normal(size=shape) + 1j * random.normal(size=shape)


def random_terms(random, halves, extra=None):
    """Products of up to five ladders in any order, which keep all charges or add one particle.
    There are few different ladders, so that routes and channels are shared."""
    kinds = halves[0].kinds + halves[1].kinds
    ladders = [
        Ladder(number, step, tuple(noise(random, kind.orbitals)))
        for (number, kind), step, _ in product(enumerate(kinds), (1, -1), range(2))
    ]

    def with_charge(charge, net):
        fitting = [x for x in ladders if kinds[x.kind].charge == charge]
        fitting = [x for x in fitting if kinds[x.kind].sign * x.step == net]
        return fitting[random.integers(len(fitting))]

    terms = []
    for count in random.integers(0, 3, 12):
        charges = random.integers(0, halves[0].charges, count)
        factors = [with_charge(charge, net) for charge in charges for net in (1, -1)]
        factors += [] if extra is None else [with_charge(extra, 1)]
        order = random.permutation(len(factors))
        terms.append((random.choice([1, -1, 0.3 + 2j]), tuple(factors[k] for k in order)))
    return terms


def applied(engine, terms, source, target, vector):
    operator = RoutedOperator(terms, source.halves)
    return Product(engine, operator, packing_of(source), packing_of(target))(vector)


def assert_close(found, known):
    rounding = 1e-5 if found.dtype == np.complex64 else 1e-13
    assert np.abs(found - known).max() <= rounding * np.abs(known).max()


@settings(max_examples=20)
@given(
    st.sampled_from(list(LAYOUTS)),
    st.integers(0, 4),
    st.integers(1, 5),
    st.sampled_from([(None, None), (None, 0), (0, 0)]),
    st.integers(0, 2**32),
)
def test_any_operator_is_its_matrix(layout, before, after, extras, seed):
    random, halves = np.random.default_rng(seed), halves_of(*LAYOUTS[layout])
    source = Space(halves, max(before, extras[0] == 0), extras[0])
    target = Space(halves, after, extras[1])
    terms = random_terms(random, halves, 0 if extras == (None, 0) else None)
    matrix = twin.matrix_of(terms, source, target)
    right, left = noise(random, matrix.shape[1]), noise(random, matrix.shape[0])
    for name, kind in product(SETS, (np.complex64, np.complex128)):
        engine = Engine(1, name)
        assert_close(applied(engine, terms, source, target, right.astype(kind)), matrix @ right)
        found = applied(engine, transposed(terms), target, source, left.astype(kind))
        assert_close(found, left @ matrix)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_mirror_image_acts_on_the_conjugate(layout):
    random, halves = np.random.default_rng(1), halves_of(*LAYOUTS[layout])
    space, terms = Space(halves, 3), random_terms(random, halves)
    dagger = twin.map_of(hermitian_conjugation(halves), space)
    state = noise(random, packing_of(space).size)
    known = dagger(twin.matrix_of(terms, space, space) @ dagger(state))
    assert_close(applied(Engine(), mirrored(terms, halves), space, space, state), known)


@pytest.mark.parametrize(("sign", "left"), [(1, 1), (-1, 2)])
def test_a_term_and_its_image_become_one_if_the_group_has_all_phases(sign, left):
    """With the sign −1, two exchanges give a phase that the group leaves out."""
    halves = halves_of(pairs(3, 0), pairs(1, 1))
    orbitals, phases = [(1, 0, 2)] * 2 + [(0,)] * 2, [(1, sign, 1)] * 2 + [(1,)] * 2
    exchange = OrbitalMap((0, 1, 2, 3), tuple(orbitals), tuple(phases))
    group = group_of((hermitian_conjugation(halves), exchange))
    terms = [(1, (Ladder(0, 1, own), Ladder(0, -1, own))) for own in [(1, 0, 0), (0, 1, 0)]]
    found = folded(terms, halves, group)
    assert len(found) == left and sum(value for value, _ in found) == 2


def test_threads_change_no_bit():
    random, halves = np.random.default_rng(2), halves_of(pairs(6, 0), pairs(6, 1))
    space, terms = Space(halves, 8), random_terms(random, halves)
    vectors = noise(random, 3, packing_of(space).size).astype(np.complex64)
    found = []
    for threads in (1, 3):
        engine = Engine(threads)
        image = applied(engine, terms, space, space, vectors[0])
        overlaps = engine.overlaps(vectors, image)
        found.append([*overlaps, engine.combine(overlaps, vectors, image, 1), *image])
    assert len(image) > 90_000 and found[0] == found[1]


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("kind", [np.complex64, np.complex128])
@pytest.mark.parametrize("size", [1, 13, 9001])
def test_the_vector_operations_are_numpys(name, kind, size):
    random, engine = np.random.default_rng(size), Engine(2, name)
    basis, weights = noise(random, 7, size).astype(kind), noise(random, 7)
    overlaps = basis[:2].astype(complex) @ basis.conj().T
    assert_close(engine.overlaps(basis, basis[:2]).astype(kind), overlaps)
    assert_close(engine.overlaps(basis, basis[0], real=True).astype(kind), overlaps[0].real)
    for real in (False, True):
        result = basis[3].copy()
        known = 0.5 * result + (weights.real if real else weights) @ basis
        norm = engine.combine(weights, basis, result, 0.5, real)
        assert_close(result, known)
        assert norm == pytest.approx(np.linalg.norm(known), rel=1e-5)
    engine.multiply(basis[0], basis[1], result)
    assert_close(result, basis[0] * basis[1])
    values = np.append(noise(random, size - 1), 2j)
    engine.invert(2j, values, result)
    assert result[-1] == 0 and np.allclose(result[:-1], 1 / (2j - values[:-1]), rtol=1e-6)
    assert_close(engine.scale(values, 3, result), 3 * values)


@pytest.mark.parametrize("name", SETS)
def test_the_least_residuals_are_numpys(name):
    random, omega = np.random.default_rng(3), np.linspace(-3, 3, 11)
    matrix, source = noise(random, 20, 20), np.eye(20)[0]
    basis = np.linalg.qr(noise(random, 20, 6))[0]
    images, mixed = matrix @ basis, basis.conj().T @ matrix @ basis
    linear = np.vstack([-mixed - mixed.conj().T, source @ basis])
    constant = np.vstack([images.conj().T @ images, -source @ images])
    weights, residuals = Engine(1, name).least_residuals(omega, linear, constant)
    for own, found, residual in zip(omega, weights, residuals, strict=True):
        known, squares, *_ = np.linalg.lstsq(own * basis - images, source)
        assert_close(found, known)
        assert residual**2 == pytest.approx(squares[0], rel=1e-12)


def test_python_and_the_kernels_agree_on_the_records():
    for record, fields in [
        (programs.Program, compiled().program_fields()),
        (programs.Step, compiled().step_fields()),
        (copies.Copy, compiled().copy_fields()),
    ]:
        assert [name.replace("source", "from") for name in record._fields] == fields


def test_a_vector_of_another_size_is_refused():
    space = Space(halves_of(*LAYOUTS["spins"]), 2)
    with pytest.raises(ValueError, match="packing"):
        applied(Engine(), [(1, ())], space, space, np.ones(3, complex))


class OnTheEmulator:
    """In the place of the CPU's kernels."""

    GRID = (3,), (32,)

    def __init__(self, single):
        import cupy

        code, options = kernel_source(single, "ci_entry.cu")
        self.cupy, self.module = cupy, cupy.RawModule(code=code, options=options)

    def run_programs(self, records, steps, links, weights, arena):
        records_there, *arrays = map(self.cupy.asarray, (records, steps, links, weights, arena))
        for number, program in enumerate(map(programs.Program._make, records.tolist())):
            workspaces = self.cupy.zeros((3, program.workspace), arena.dtype)
            arguments = (records_there, np.int64(number), *arrays, workspaces)
            self.module.get_function("run_lanes")(*self.GRID, arguments)
        arena[:] = arrays[-1].get()

    def run_copies(self, records, places, phases, source, result):
        records_there, *arrays = map(self.cupy.asarray, (records, places, phases, source, result))
        for number in range(len(records)):
            arguments = (records_there, np.int64(number), *arrays)
            self.module.get_function("copy_rows")(*self.GRID, arguments)
        result[:] = arrays[-1].get()


@pytest.mark.parametrize("kind", [np.complex64, np.complex128])
def test_thread_blocks_give_the_same(emulator, kind):
    random, halves = np.random.default_rng(4), halves_of(*LAYOUTS["spins"])
    space, terms, engine = Space(halves, 4), random_terms(random, halves), Engine()
    engine._kernels = OnTheEmulator(kind is np.complex64)
    state = noise(random, packing_of(space).size)
    found = applied(engine, terms, space, space, state.astype(kind))
    assert_close(found, twin.matrix_of(terms, space, space) @ state)
    conjugation = hermitian_conjugation(halves)
    engine.copy(copies.mapping(packing_of(space), conjugation), state.astype(kind), found)
    assert_close(found, twin.map_of(conjugation, space)(state))


@pytest.mark.cuda
@pytest.mark.parametrize("single", [False, True])
def test_they_compile_for_a_gpu(single):
    ptx, log = compile_kernels(single, "sm_80", "ci_entry.cu")
    assert set(re.findall(r"\.entry (\w+)", ptx)) == {"run_lanes", "copy_rows"}
    assert "warning" not in log and set(re.findall(r"(\d+) bytes spill stores", log)) == {"0"}

"""Two-body terms as users list them: entries of four indices and a strength."""

from collections.abc import Callable, Iterable, Iterator
from numbers import Complex
from typing import Any

import numpy as np

from gpuamea.base.arrays import Array, finite_array, read_only
from gpuamea.base.errors import InputError
from gpuamea.base.limits import MAX_ENERGY, MAX_TWO_BODY_ENTRIES
from gpuamea.operators.algebra import Operator, Product

Indices = tuple[int, ...]
_ROUNDING = 1e-5  # relative; what six printed digits can do to a term and its conjugate
_NEGLIGIBLE = 1e-13  # of the largest term; what a rotation of the orbitals leaves of a zero


def checked_entries(name: str, given: Any, count: int, letters: str) -> Array | None:
    """[entry, (four indices, strength)], or None if there are none. `given` lists such entries, or
    is the whole tensor. The indices, which messages call by these `letters`, are below `count`."""
    if given is None:
        return None
    form = f"[{', '.join(letters)}, V]"
    if isinstance(given, str | dict) or not isinstance(given, Iterable):
        raise InputError(f"{name} must be a list of entries {form}, but is {repr(given)[:60]}")
    rows = list(given)
    if rows and _depth(rows) == 4:
        rows = _entries_of_tensor(name, rows, count)
    if len(rows) > MAX_TWO_BODY_ENTRIES:
        raise InputError(f"{name} has {len(rows)} entries; the limit is {MAX_TWO_BODY_ENTRIES}")
    entries = [_entry(name, row, count, form) for row in rows]
    return read_only(np.array(entries, complex)) if entries else None


def _depth(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.ndim
    return 1 + _depth(value[0]) if isinstance(value, list | tuple) and value else 0


def _entries_of_tensor(name: str, given: Any, count: int) -> list[Any]:
    tensor = finite_array(name, given)
    if tensor.shape != (count,) * 4:
        raise InputError(
            f"as a tensor, {name} must have shape {(count,) * 4}, but has {tensor.shape}"
        )
    return [[*place, tensor[*place]] for place in np.argwhere(tensor).tolist()]


def _entry(name: str, row: Any, count: int, form: str) -> list[complex]:
    numbers = list(row) if isinstance(row, list | tuple | np.ndarray) else []
    are_numbers = all(isinstance(x, Complex) and not isinstance(x, bool) for x in numbers)
    if len(numbers) != 5 or not are_numbers:
        raise InputError(f"an entry of {name} must be five numbers {form}, but is {repr(row)[:60]}")
    *indices, strength = map(complex, numbers)
    for index in indices:
        if index.imag or not index.real.is_integer() or not 0 <= index.real < count:
            raise InputError(
                f"the entry {_shown(numbers)} of {name} has the index {_shown([index])[1:-1]}; "
                f"indices are whole numbers from 0 to {count - 1}"
            )
    if not abs(strength) <= MAX_ENERGY:
        raise InputError(
            f"V in the entry {_shown(numbers)} of {name} must be finite and at most {MAX_ENERGY:g}"
        )
    return [*indices, strength]


def _shown(numbers: Iterable[complex]) -> str:
    return f"[{', '.join(f'{x:.6g}' if x.imag else f'{x.real:.6g}' for x in numbers)}]"


def listed(entries: Array | None) -> Iterator[tuple[Indices, complex]]:
    for *indices, strength in () if entries is None else entries.tolist():
        yield tuple(int(index.real) for index in indices), strength


def two_body_terms(entries: Iterable[tuple[Indices, complex]]) -> Operator:
    """Σ V c_i†c_j† c_l c_k, from ((i, j, k, l), V)."""
    terms = []
    for (i, j, k, m), strength in entries:
        if i != j and k != m:
            product = Product((min(i, j), max(i, j)), (min(k, m), max(k, m)))
            terms.append((product, strength if (i < j) == (k < m) else -strength))
    return Operator(terms)


def hermitian_terms(
    name: str, terms: Operator, index_of: Callable[[int], int] = int, factor: float = 1.0
) -> Operator:
    """Without what rounding has done to them; any more is refused. For the message, a mode has the
    `index_of` it in an entry, whose V is `factor` times the term's coefficient."""
    conjugate = Operator((Product(*own[::-1]), value.conjugate()) for own, value in terms)
    largest = terms.largest
    for own, value in terms:
        partner = conjugate.coefficients.get(own, 0j).conjugate()
        if abs(value - partner.conjugate()) > _ROUNDING * largest:
            i, j, k, m = map(index_of, own.creators + own.annihilators)
            if (i, j) == (k, m):
                raise InputError(
                    f"{name} must be Hermitian, so V must be real for the indices {[i, j, k, m]}"
                )
            raise InputError(
                f"{name} must be Hermitian, but its entries add up to the term "
                f"{_shown([i, j, k, m, factor * value])}, and to "
                f"{_shown([k, m, i, j, factor * partner])} for its conjugate; list both"
            )
    mean = (terms + conjugate) * 0.5
    return Operator(term for term in mean if abs(term[1]) > _NEGLIGIBLE * largest)

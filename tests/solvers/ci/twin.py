"""The plain twin of the kernels: a state is a bit mask, and an operator is a sparse matrix."""

import numpy as np
from scipy import sparse


def first_bits(space):
    return np.cumsum([0, *(kind.orbitals for half in space.halves for kind in half.kinds)]).tolist()


def masks_of(space):
    """Of the amplitudes of a vector that stores everything."""
    found = []
    for sector in space.sectors:
        rows, columns = (
            h.occupations(label) for h, label in zip(space.halves, sector, strict=True)
        )
        for row in rows:
            for column in columns:
                found.append(sum(1 << int(bit) for bit in np.flatnonzero([*row, *column])))
    return found


def climb(state, step, bits, amplitudes):
    """One ladder on a dict from masks to amplitudes."""
    result = {}
    for mask, value in state.items():
        for bit, amplitude in zip(bits, amplitudes, strict=True):
            if bool(mask >> bit & 1) == (step < 0):
                sign = (-1) ** (mask % (1 << bit)).bit_count()
                result[mask ^ 1 << bit] = result.get(mask ^ 1 << bit, 0) + sign * amplitude * value
    return result


def _matrix(image_of, source, target):
    rows, columns = {mask: row for row, mask in enumerate(masks_of(target))}, masks_of(source)
    matrix = sparse.dok_array((len(rows), len(columns)), dtype=complex)
    for column, mask in enumerate(columns):
        for image, value in image_of(mask):
            if image in rows:
                matrix[rows[image], column] += value
    return matrix.tocsr()


def matrix_of(terms, source, target):
    starts = first_bits(source)

    def image_of(mask):
        for coefficient, ladders in terms:
            state = {mask: coefficient}
            for kind, step, amplitudes in reversed(ladders):
                state = climb(state, step, range(starts[kind], starts[kind + 1]), amplitudes)
            yield from state.items()

    return _matrix(image_of, source, target)


def map_of(symmetry, space):
    """As a function on vectors."""
    starts = first_bits(space)
    images = [
        (starts[kind] + orbital, phase)
        for kind, orbitals, phases in zip(*symmetry[:3], strict=True)
        for orbital, phase in zip(orbitals, phases, strict=True)
    ]

    def image_of(mask):
        state = {0: 1}
        for bit, (image, phase) in reversed(list(enumerate(images))):
            if mask >> bit & 1:
                state = climb(state, 1, [image], [phase])
        return state.items()

    matrix = _matrix(image_of, space, space)
    return lambda vector: matrix @ (vector.conj() if symmetry.conjugates else vector)

"""An impurity's functions of frequency, one kind above the other. Bands show the total error."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from gpuamea import results
from gpuamea.base.arrays import Array
from gpuamea.io.quantities import matsubara_diagonal, responses_of
from gpuamea.plots.drawings import band
from gpuamea.plots.impurities import draw_dmft, draw_sizes, draw_spectrum

_WIDTH, _HEIGHT = 10, 4  # inches, of each kind
_VISIBLE = 0.02  # of its peak; the axis of a susceptibility ends where it has fallen below that
_MOST_MATSUBARA = 60  # frequencies; the rest is the tail


def draw_impurity(figure: Figure, result: results.ImpurityResult) -> None:
    drawings: list[Callable[[Figure | SubFigure, Any], None]] = []
    if isinstance(result, results.DmftResult):
        figure.set_size_inches(11, 4.6)
        drawings.append(draw_dmft)
    elif result.spectrum is not None:
        drawings.append(draw_spectrum)
    spectra = len(drawings)
    if responses_of(result):
        drawings.append(_draw_susceptibilities)
    if result.matsubara_frequencies is not None:
        drawings.append(_draw_matsubara)
    if not drawings:
        draw_sizes(figure, result)
        return
    if len(drawings) > spectra:
        figure.set_size_inches(_WIDTH, _HEIGHT * len(drawings))
    parts = figure.subfigures(len(drawings), squeeze=False)[:, 0]
    for draw, part in zip(drawings, parts, strict=True):
        draw(part, result)


def _draw_complex(
    axes: Axes, x: Array, values: Array, errors: Array, label: str, dots: str
) -> None:
    band(axes, x, values.real, errors.real, f"Re {label}", f"{dots}-")
    band(axes, x, values.imag, errors.imag, f"Im {label}", f"{dots}--")


def _with_error(result: results.ImpurityResult, name: str) -> tuple[Array, Array]:
    errors = (np.nan_to_num(getattr(result, name + end)) for end in results.SUFFIXES[1:])
    return getattr(result, name), np.asarray(sum(errors))


def _draw_susceptibilities(figure: Figure | SubFigure, result: results.ImpurityResult) -> None:
    names, omega = responses_of(result), np.asarray(result.omega)
    row = figure.subplots(1, len(names), squeeze=False)[0]
    for axes, (kind, name) in zip(row, names.items(), strict=True):
        values, errors = _with_error(result, name)
        _draw_complex(axes, omega, values, errors, r"$\chi$", "." if len(omega) < 30 else "")
        sizes = np.abs(np.nan_to_num(values))
        if len(visible := omega[sizes > _VISIBLE * sizes.max()]) > 20:
            axes.set_xlim(visible.min(), visible.max())
        axes.set(xlabel=r"$\omega$", ylabel=rf"{kind} susceptibility $\chi(\omega)$")
        axes.legend(frameon=False)


def _draw_matsubara(figure: Figure | SubFigure, result: results.ImpurityResult) -> None:
    shown = slice(_MOST_MATSUBARA)
    frequencies = np.asarray(result.matsubara_frequencies)[shown]
    functions = (("matsubara_green", "G"), ("matsubara_self_energy", r"\Sigma"))
    for axes, (name, letter) in zip(figure.subplots(1, 2), functions, strict=True):
        for entry in matsubara_diagonal(result):
            values, errors = (own[entry.index][shown] for own in _with_error(result, name))
            _draw_complex(axes, frequencies, values, errors, entry.mark.strip(), ".")
        axes.set(xlabel=r"$\omega_n$", ylabel=rf"${letter}(i\omega_n)$")
        axes.legend(frameon=False, fontsize="small")

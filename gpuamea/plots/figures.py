"""Which figure a result gets, and how it comes onto the disk."""

from pathlib import Path

from gpuamea.errors import GpuameaError, InputError
from gpuamea.storage.paths import require_writable
from gpuamea.studies import results

_FORMATS = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")


def require_figure_path(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(
            f"cannot draw to {path}: the name must end in one of {', '.join(_FORMATS)}"
        )
    require_writable(path, replace=True)


def plot(result: results.Result, path: str | Path) -> None:
    """Draws any result to a file, whose ending gives the format."""
    from matplotlib.figure import Figure

    from gpuamea.plots import drawings

    require_figure_path(Path(path))
    figure = Figure(figsize=(7, 4.6), layout="constrained")
    match result:
        case results.FitResult():
            drawings.draw_fit(figure, result)
        case results.IvResult():
            drawings.draw_iv(figure, result)
        case results.ImpurityResult(spectrum=results.Spectrum() as spectrum):
            drawings.draw_spectrum(figure, spectrum)
        case results.ImpurityResult():
            drawings.draw_binning(figure.subplots(), result.binning)
        case results.SolveResult(green=results.Green() as green):
            drawings.draw_green(figure, green)
        case results.SolveResult():
            drawings.draw_steady_state(figure, result)
        case results.EvolutionResult():
            drawings.draw_evolution(figure, result)
    try:
        figure.savefig(path, dpi=130)
    except OSError as error:
        raise GpuameaError(f"cannot write {path}: {error.strerror}") from None

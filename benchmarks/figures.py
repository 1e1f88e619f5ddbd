"""One panel for each section that has a curve to show."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.common import Row

# Section: the column along x, the columns along y, a column that splits rows into curves, the y
# label.
_PANELS = {
    "speed": (
        "modes",
        ("qutip", "reference", "double", "single", "gpu_fused", "gpu_cupy"),
        None,
        "ms per unit of time",
    ),
    "current": (
        "modes",
        ("qutip_scaled", "exact", "gpuamea"),
        None,
        "seconds to the current's error",
    ),
    "anderson": ("temperature", ("heom", "gpuamea"), None, "seconds to 1% of the current"),
    "optimizers": ("seconds", ("chi",), "optimizer", r"$\chi$"),
}


def draw(sections: dict[str, list[Row]], path: Path) -> None:
    names = [name for name in _PANELS if name in sections]
    if not names:
        return
    figure = Figure(figsize=(3.4 * len(names), 3.4), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        x, columns, split, label = _PANELS[name]
        curves: dict[str, list[tuple[float, float]]] = {}
        for row in sections[name]:
            for column in filter(row.get, columns):
                curves.setdefault(row[split] if split else column.replace("_", " "), []).append(
                    (row[x], row[column])
                )
        for curve, points in curves.items():
            axes.plot(*zip(*points, strict=True), "o-", label=curve)
        axes.set(
            xlabel=x,
            ylabel=label,
            yscale="log",
            xscale="log" if x in ("seconds", "temperature") else "linear",
        )
        if x == "modes":
            axes.set_xticks([row[x] for row in sections[name]])
        axes.legend(frameon=False, fontsize=8)
    figure.savefig(path, dpi=100)

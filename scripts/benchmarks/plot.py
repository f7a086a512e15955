"""The scaling plot."""

from pathlib import Path

from .figures import Figure


def scaling(figures: list[Figure], path: Path, setting: dict[str, object]) -> None:
    """Time and memory against rows, for both sides. A run that was stopped is left out."""
    from matplotlib.figure import Figure as Canvas

    canvas = Canvas((9, 3.8), layout="constrained")
    axes = canvas.subplots(1, 2, sharex=True)
    curves: dict[str, list[tuple[int, Figure]]] = {}
    for figure in figures:
        if figure.curve:
            curves.setdefault(figure.curve[0], []).append((figure.curve[1], figure))
    for number, (name, points) in enumerate(curves.items()):
        for side, style, label in (("ours", "o-", name), ("peer", "s--", f"{name}, GPBoost")):
            runs = [(rows, run) for rows, f in points if (run := getattr(f, side)) and not run.stopped]
            for axis, field in zip(axes, ("seconds", "peak_gb"), strict=True):
                values = [getattr(run, field) for _, run in runs]
                axis.loglog([rows for rows, _ in runs], values, style, color=f"C{number}", ms=4, label=label)
    for axis, label in zip(axes, ("Seconds", "Peak memory in GB"), strict=True):
        axis.set(xlabel="Rows", ylabel=label)
        axis.grid(alpha=0.3)
    axes[1].yaxis.set_major_formatter("{x:g}")
    axes[1].yaxis.set_minor_formatter("{x:g}")
    canvas.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", fontsize=8, frameon=False)
    where = f"{setting['threads']} threads" if setting["device"] == "cpu" else "ours on a GPU"
    canvas.suptitle(f"Search and one likelihood on simulated data, {where}")
    canvas.savefig(path, dpi=100)

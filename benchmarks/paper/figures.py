"""Results as curves with error bars."""

from itertools import cycle, product

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.paper.experiments import Experiment
from benchmarks.paper.labels import LABELS
from benchmarks.paper.samples import Case

_MARKERS = "os^vDP"


def figure(experiment: Experiment, results: pd.DataFrame) -> Figure:
    """Give each data set a column, and each measure and sweep a row. One data set lies flat."""
    sets = list(results["data"].unique())
    views = list(product(experiment.measures, experiment.sweeps))
    n_rows, n_columns = (len(views), len(sets)) if len(sets) > 1 else (1, len(views))
    drawing = Figure(figsize=(3.2 * n_columns, 2.4 * n_rows + 0.7), layout="constrained")
    panels = drawing.subplots(n_rows, n_columns, squeeze=False).ravel()
    for axes, ((measure, sweep), data) in zip(panels, product(views, sets), strict=True):
        _panel(axes, results[results["data"] == data], measure, sweep)
    drawing.suptitle(f"{experiment.title} (draws: {results['draw'].nunique()})")
    drawing.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return drawing


def _panel(axes: Axes, results: pd.DataFrame, measure: str, sweep: str) -> None:
    others = [name for name in Case._fields[1:] if name != sweep]
    # The sweep is the longest series of cases that differ in nothing else.
    _, series = max(results.groupby(others), key=lambda group: group[1][sweep].nunique())
    for marker, (method, runs) in zip(cycle(_MARKERS), series.groupby("method", sort=False)):
        values = runs.groupby(sweep)[measure]
        means, deviations = values.mean(), values.std().fillna(0)
        axes.errorbar(means.index, means, deviations, marker=marker, ms=4, capsize=2, label=method)
    fixed = [f"{LABELS[name]} = {series[name].iloc[0]}" for name in others if name != "n_centers"]
    axes.set_title(", ".join([series["data"].iloc[0], *fixed]), fontsize="medium")
    axes.set(xlabel=LABELS[sweep], ylabel=LABELS[measure])
    if sweep != "n_features":
        axes.set_xscale("log")
    ticks = sorted(series[sweep].unique())
    axes.set_xticks(ticks, map(str, ticks))
    axes.minorticks_off()
    axes.set_ylim((-0.05, 1.05) if measure == "ari" else (0, None))

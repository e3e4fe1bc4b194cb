"""Results as Markdown, with the paper's figures under ours."""

import pandas as pd

from benchmarks.paper.experiments import Experiment
from benchmarks.paper.labels import LABELS
from benchmarks.paper.published import PUBLISHED
from benchmarks.paper.samples import Case


def report(experiment: Experiment, results: pd.DataFrame) -> str:
    n_draws = results["draw"].nunique()
    parts = [f"# {experiment.title}", f"Mean (standard deviation). Draws: {n_draws}."]
    for measure in experiment.measures:
        parts += [f"## {LABELS[measure]}", _table(results, measure)]
    return "\n\n".join(parts) + "\n"


def _table(results: pd.DataFrame, measure: str) -> str:
    methods = list(results["method"].unique())
    fields = [name for name in Case._fields[1:] if results[name].nunique() > 1]
    digits = 1 if measure == "clusters" else 3
    header = ["data", *(LABELS[name] for name in fields), *methods, "answered"]
    rows = [header, ["---"] * len(header)]
    for (data, *sizes), runs in results.groupby(["data", *fields], sort=False):
        by_method = runs.groupby("method")
        figures = by_method[measure].agg(["mean", "std"])
        cells = [_cell(*figures.loc[method], digits) for method in methods]
        rows.append([data, *map(str, sizes), *cells, _answered(by_method["answered"].mean())])
        if theirs := PUBLISHED.get((measure, data)):
            cells = [f"*{_cell(*theirs[m], digits)}*" if m in theirs else "" for m in methods]
            rows.append(["*paper*", *[""] * len(fields), *cells, ""])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _cell(mean: float, deviation: float, digits: int) -> str:
    return f"{mean:.{digits}f}" + ("" if pd.isna(deviation) else f" ({deviation:.{digits}f})")


def _answered(shares: pd.Series) -> str:
    """Name the methods that left rows unanswered, never rounding up to 100%."""
    short = shares[shares < 1].clip(upper=0.999)
    return ", ".join(f"{method} {share:.1%}" for method, share in short.items()) or "all"

"""Redraw the paper's experiments, as tables and figures."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from benchmarks.paper.experiments import EXPERIMENTS
from benchmarks.paper.figures import figure
from benchmarks.paper.runs import run
from benchmarks.paper.tables import report


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds labelled/ and spatial/")
    parser.add_argument("--draws", type=int, default=50, help="runs of each case (default: 50)")
    parser.add_argument(
        "--experiments",
        nargs="+",
        choices=list(EXPERIMENTS),
        default=list(EXPERIMENTS),
        help="which to run (default: all)",
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("output/paper"),
        help="where results go; runs already there are not repeated (default: output/paper)",
    )
    options = parser.parse_args(argv)
    if options.draws < 1:
        parser.error("--draws must be 1 or more")
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.experiments:
        experiment, stem = EXPERIMENTS[name], options.output / name
        try:
            results = run(experiment, options.data, options.draws, stem.with_suffix(".jsonl"))
        except FileNotFoundError as error:
            parser.error(f"{name} needs {error.filename}: docs/paper.md lists the files")
        text = report(experiment, results)
        stem.with_suffix(".md").write_text(text)
        print(text, flush=True)
        if experiment.sweeps:
            figure(experiment, results).savefig(stem.with_suffix(".png"), dpi=80)


if __name__ == "__main__":
    main()

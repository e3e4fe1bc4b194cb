"""The command line. This imports nothing heavy, so that --help answers at once."""

import argparse
import csv
import json
import re
import sys
from contextlib import suppress
from typing import Any, NoReturn

from dlsddr import __version__

# Argument names that go to a job as they are, when given.
READING = (
    *("columns", "variable", "feature_dim", "weights", "input_storage_options"),
    *("missing", "separator", "decimal", "encoding", "header", "skip_rows"),
)
JOB_OPTIONS = (
    *(*READING, "model", "overwrite", "by", "previous", "randoms"),
    *("random_state", "preset", "n_centers", "sample_size", "n_bootstrap", "standardize"),
    *("max_iter", "min_cluster_size", "n_clusters", "cluster_all", "ridge_dim"),
    *("min_significance", "geometry", "period", "metric", "bandwidth"),
)
_TEXT_OPTIONS = {"key", "secret", "token", "username", "password"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments"):
            # Only the first word: a misspelt flag may be followed by a secret.
            message = " ".join(message.split()[:3]).partition("=")[0]
        self.exit(2, f"dlsddr: error: {message} (see {self.prog} --help).\n")


def _names(text: str) -> list[str]:
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [""])]


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number, not {text!r}")
    return int(text)


def _positive(text: str) -> int:
    if _count(text) == 0:
        raise argparse.ArgumentTypeError("expected 1 or more")
    return int(text)


def _size(text: str) -> int | float:
    with suppress(ValueError):
        if 0 <= (value := int(text) if text.isdecimal() else float(text)) < float("inf"):
            return value
    raise argparse.ArgumentTypeError(f"expected a number that is not negative, not {text!r}")


def _length(text: str) -> int | float | str:
    """A duration such as 6h stays text."""
    is_duration = re.fullmatch(r"(\d*\.?\d+ ?[A-Za-z]+ ?)+", text)
    return text if is_duration else _size(text)


def _periods(text: str) -> Any:
    lengths = [None if part.lower() == "none" else _length(part) for part in _names(text)]
    return lengths if len(lengths) > 1 else lengths[0]


def _lengths(text: str) -> Any:
    lengths = [_length(part) for part in _names(text) or [""]]
    return lengths if len(lengths) > 1 else lengths[0]


def _storage_option(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not key or not equals:
        raise argparse.ArgumentTypeError("expected KEY=VALUE")
    if key in _TEXT_OPTIONS and not value.startswith("{"):
        return key, value
    try:
        return key, json.loads(value.lower() if value in ("True", "False") else value)
    except ValueError:
        return key, value


def _add_storage(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--storage-option",
        dest="storage_options",
        type=_storage_option,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="an fsspec option for URLs, such as endpoint_url=... or anon=true; repeatable",
    )


def _add_reading(
    parser: argparse.ArgumentParser, columns: str = "the features (default: all numeric ones)"
) -> None:
    add = parser.add_argument_group("reading the input").add_argument
    add("--columns", type=_names, metavar="A,B", help=columns)
    add("--variable", metavar="NAME", help="the array or table to read, among several")
    add("--feature-dim", metavar="NAME", help="the dimension that holds the features")
    add("--weights", metavar="COLUMN", help="a column of counts or weights")
    add("--missing", action="append", metavar="CODE", help="a missing-value code; repeatable")
    add(
        "--separator",
        type=lambda text: text.replace("\\t", "\t"),
        metavar="CHAR",
        help="of a text file: a character, tab or whitespace (default: detected)",
    )
    add("--decimal", choices=(".", ","), metavar="CHAR", help="decimal mark (default: detected)")
    add("--encoding", metavar="NAME", help="such as cp1252 (default: detected)")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a line names the columns")
    add(
        "--input-storage-option",
        dest="input_storage_options",
        type=_storage_option,
        action="append",
        metavar="KEY=VALUE",
        help="for the input alone, in place of --storage-option",
    )
    add("--skip-rows", type=_count, metavar="N", help="lines to skip at the top of a text file")


def _add_fitting(parser: argparse.ArgumentParser, job: str) -> None:
    add = parser.add_argument_group("the model").add_argument
    if job == "cluster":
        add("--clusters", dest="n_clusters", type=_positive, metavar="K", help="how many to keep")
        add(
            "--noise",
            dest="cluster_all",
            action="store_const",
            const=False,
            help="label background -1",
        )
        add("--previous", metavar="RESULT", help="an earlier result, whose clusters keep their ids")
        add("--metric", choices=("euclidean", "cosine"), help="cosine: only directions count")
        add("--min-cluster-size", type=_size, metavar="N", help="the smallest cluster to report")
    else:
        add(
            "--dim",
            dest="ridge_dim",
            type=_positive,
            metavar="N",
            help="1 for curves (default), 2...",
        )
        add("--min-significance", type=_size, metavar="S", help="of a curve (default: 3)")
    add(
        "--bandwidth",
        type=_lengths,
        metavar="H[,H]",
        help="blur the rows by this standard deviation, in their units (default: the data chooses)",
    )
    add(
        "--sphere",
        dest="geometry",
        action="store_const",
        const="sphere",
        help="the first two features are longitude and latitude in degrees",
    )
    add("--period", type=_periods, metavar="P[,P]", help="of features that wrap, as in 360,none")
    add("--randoms", metavar="INPUT", help="rows drawn evenly from where the survey could see")
    add("--by", metavar="COLUMN", help="fit each group of rows alone, such as each source_file")
    add("--model", metavar="PATH", help="apply a saved model, or a result's, instead of fitting")
    add("--seed", dest="random_state", type=_count, metavar="N", help="default: 0")
    add("--preset", choices=("auto", "paper"), help="default: auto")
    add("--centers", dest="n_centers", type=_positive, metavar="N", help="kernel centres")
    add("--sample-size", type=_positive, metavar="N", help="most rows to fit (default: all)")
    add("--bootstrap", dest="n_bootstrap", type=_count, metavar="N", help="resamples for errors")
    add("--standardize", action=argparse.BooleanOptionalAction, help="scale each column apart")
    add("--max-iter", type=_positive, metavar="N", help="most steps for one point")


def _add_running(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where it runs (default: on threads)")
    place = group.add_mutually_exclusive_group()
    place.add_argument("--scheduler", metavar="ADDRESS", help="a running Dask cluster")
    place.add_argument("--workers", type=_positive, metavar="N", help="start N local processes")
    group.add_argument("--memory-limit", metavar="SIZE", help="for each of --workers, as in 1GiB")
    group.add_argument(
        "--dashboard-address", metavar="HOST:PORT", help="for --workers (default: 127.0.0.1:8787)"
    )


def _build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="dlsddr",
        description="Clusters and filaments of point clouds too big for memory.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"dlsddr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add_command(name: str, purpose: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        _add_storage(command)
        return command

    for job, purpose in (
        ("cluster", "label each row with the density mode that it climbs to"),
        ("ridge", "move each row onto the density ridge, and trace the filaments or sheets"),
    ):
        command = add_command(job, purpose)
        command.add_argument(
            "input", metavar="INPUT", help="a file, folder, pattern or URL; - for piped input"
        )
        command.add_argument(
            "output", metavar="OUTPUT", help="a Zarr store, or a .csv or .parquet file"
        )
        command.add_argument("--overwrite", action="store_true", help="replace an earlier result")
        command.add_argument("--quiet", action="store_true", help="print only warnings and errors")
        _add_reading(command)
        _add_fitting(command, job)
        _add_running(command)
    info = add_command("info", "describe an input, a result or a model")
    plot = add_command("plot", "draw a result")
    export = add_command("export", "write a result as a table, a map or a mesh")
    info.add_argument("output", metavar="PATH", help="an input, a result or a model")
    describe = add_command("describe", "write a table of the clusters, curves or sheets")
    for command in (plot, export, describe):
        command.add_argument("output", metavar="OUTPUT", help="the store that a job wrote")
    plot.add_argument("file", metavar="FILE", help="an image, or ending in .html a map to zoom")
    plot.add_argument("--join", metavar="INPUT", help="the job's input, for --show")
    plot.add_argument("--show", type=_names, metavar="A,B", help="its columns, for the map's tips")
    _add_reading(plot)
    export.add_argument(
        "file",
        metavar="FILE",
        help="ends in .csv, .parquet, .gpkg, .geojson, .graphml, .ply or .vtk",
    )
    export.add_argument("--table", choices=("rows", "clusters", "filaments"), help="default: rows")
    export.add_argument(
        "--join", metavar="INPUT", help="put the input's own columns beside the rows"
    )
    describe.add_argument("input", metavar="INPUT", help="the job's input")
    describe.add_argument("file", metavar="FILE", help="ends in .csv, .parquet or .gpkg")
    describe.add_argument("--by", metavar="COLUMN", help="a row for each object and value of this")
    _add_reading(describe, "the columns to give statistics of (default: the features)")
    _add_running(describe)
    _add_reading(info)
    _add_reading(export)
    return parser


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = _build_parser()
    words = list(sys.argv[1:] if argv is None else argv)
    for i in range(len(words) - 2, -1, -1):
        if words[i] == "--missing" and words[i + 1][:2] != "--":  # -1e30 would pass for a flag
            words[i : i + 2] = [f"--missing={words[i + 1]}"]
    arguments = parser.parse_args(words)
    if own := getattr(arguments, "input_storage_options", None):
        arguments.input_storage_options = dict(own)
    for flag in ("memory_limit", "dashboard_address"):
        if getattr(arguments, flag, None) is not None and arguments.workers is None:
            parser.error(f"--{flag.replace('_', '-')} needs --workers")
    arguments.storage_options = dict(arguments.storage_options) or None
    return arguments

"""What each command does."""

import argparse
import time
import warnings
from pathlib import Path

import dask

from dlsddr.cli.arguments import JOB_OPTIONS
from dlsddr.cli.report import describe
from dlsddr.errors import InputError
from dlsddr.io.storage.stores import explained
from dlsddr.io.stored.result import open_result

PARTIAL = 3


def run(arguments: argparse.Namespace) -> int:
    commands = {"cluster": _job, "ridge": _job, "info": _info, "plot": _plot, "export": _export}
    return commands[arguments.command](arguments)


def _job(arguments: argparse.Namespace) -> int:
    from dlsddr import jobs
    from dlsddr.cli.scheduler import connected

    started = time.monotonic()
    given = vars(arguments)
    options = {name: given[name] for name in JOB_OPTIONS if given.get(name) is not None}
    job = jobs.cluster if arguments.command == "cluster" else jobs.ridge
    if not arguments.quiet:
        warnings.filterwarnings("ignore", message=r"Of [\d,]+ points, ")  # The summary says it.
    with (
        dask.config.set({"dlsddr.progress": False} if arguments.quiet else {}),
        connected(arguments),
    ):
        job(arguments.input, arguments.output, storage_options=arguments.storage_options, **options)
    if not arguments.quiet:
        print(describe(arguments.output, arguments.storage_options).text)
        print(f"Finished in {time.monotonic() - started:.1f} s.")
    return 0


def _info(arguments: argparse.Namespace) -> int:
    report = describe(arguments.output, arguments.storage_options)
    print(report.text)
    return 0 if report.is_whole else PARTIAL


def _plot(arguments: argparse.Namespace) -> int:
    from matplotlib.backend_bases import FigureCanvasBase

    from dlsddr.plot import result

    formats = FigureCanvasBase.get_supported_filetypes()
    if Path(arguments.file).suffix[1:].lower() not in formats:
        raise InputError(f"{arguments.file} must end in an image format: .png, .pdf or .svg, say.")
    with explained(arguments.output):
        figure = result(arguments.output, storage_options=arguments.storage_options)
    _require_folder(arguments.file)
    with explained(arguments.file):
        figure.savefig(arguments.file)
    return 0


def _export(arguments: argparse.Namespace) -> int:
    from dlsddr.io.stored.geojson import write_geojson

    if Path(arguments.file).suffix.lower() not in (".geojson", ".json"):
        raise InputError(f"{arguments.file} must end in .geojson or .json.")
    result = open_result(arguments.output, storage_options=arguments.storage_options, on_grid=False)
    _require_folder(arguments.file)
    with explained(arguments.file):
        options = arguments.storage_options if "://" in arguments.file else None
        write_geojson(result, arguments.file, storage_options=options)
    return 0


def _require_folder(file: str) -> None:
    if "://" not in file and not Path(file).parent.is_dir():
        raise InputError(f"The folder {Path(file).parent} does not exist.")

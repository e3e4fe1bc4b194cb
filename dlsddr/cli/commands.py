"""What each command does."""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import dask
from zarr.abc.store import Store

from dlsddr.cli.arguments import JOB_OPTIONS, READING
from dlsddr.cli.report import describe, describe_input
from dlsddr.errors import InputError
from dlsddr.io.readers.formats import identify
from dlsddr.io.storage.files import replacing
from dlsddr.io.storage.stores import explained, redact
from dlsddr.io.stored import groups
from dlsddr.io.stored.result import store_behind

PARTIAL = 3


def run(arguments: argparse.Namespace) -> int:
    commands = {"cluster": _job, "ridge": _job, "info": _info, "plot": _plot, "export": _export}
    return commands[arguments.command](arguments)


def _given(arguments: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def _job(arguments: argparse.Namespace) -> int:
    from dlsddr import jobs
    from dlsddr.cli.scheduler import connected

    started = time.monotonic()
    options = _given(arguments, JOB_OPTIONS)
    job = jobs.cluster if arguments.command == "cluster" else jobs.ridge
    if not arguments.quiet:
        warnings.filterwarnings("ignore", message=r"Of [\d,]+ points, ")  # The summary says it.
    with (
        dask.config.set({"dlsddr.progress": False} if arguments.quiet else {}),
        connected(arguments),
    ):
        result = job(
            arguments.input, arguments.output, storage_options=arguments.storage_options, **options
        )
    if not arguments.quiet:
        print(describe(store := store_behind(result), arguments.storage_options).text)
        if str(store) != redact(arguments.output):
            print(f"The rows, with their answers, are in {redact(arguments.output)}.")
        print(f"Finished in {time.monotonic() - started:.1f} s.")
    return 0


def _info(arguments: argparse.Namespace) -> int:
    reading, path = _given(arguments, READING), arguments.output
    own_options = reading.pop("input_storage_options", arguments.storage_options)
    kind, source = identify(path, own_options)
    if not isinstance(source, Store) or groups.read_header(source) is None:
        print(describe_input(path, kind.name, reading | {"storage_options": own_options}))
        return 0
    report = describe(path, arguments.storage_options)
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
    with replacing(arguments.file, arguments.storage_options) as stream:
        figure.savefig(stream, format=Path(arguments.file).suffix[1:].lower())
    return 0


def _export(arguments: argparse.Namespace) -> int:
    from dlsddr.jobs.exporting import export

    options = _given(arguments, (*READING, "table", "join", "storage_options"))
    export(arguments.output, arguments.file, **options)
    return 0

"""What each command does. Each imports what it needs only once its arguments have passed."""

import argparse
import glob
import os
import sys
import time
import warnings
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from dlsddr.cli.arguments import JOB_OPTIONS, READING
from dlsddr.cli.imports import quick_imports
from dlsddr.errors import InputError, StoreError
from dlsddr.io.storage.secrets import redact

PARTIAL = 3


def run(arguments: argparse.Namespace) -> int:
    commands = {
        "cluster": _job,
        "ridge": _job,
        "info": _info,
        "describe": _describe,
        "plot": _plot,
        "export": _export,
    }
    return commands[arguments.command](arguments)


def _given(arguments: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def _require_local(path: str) -> None:
    """Refuse a missing file at once. URLs and patterns are for the readers to judge."""
    is_plain = path != "-" and ":" not in os.path.splitdrive(path)[1] and glob.escape(path) == path
    if is_plain and not os.path.lexists(os.path.expanduser(path)):
        raise StoreError(f"There is no file or store at {path}.")


def _where_it_runs(arguments: argparse.Namespace) -> AbstractContextManager[None]:
    if arguments.scheduler is None and arguments.workers is None:
        return nullcontext()
    from dlsddr.cli.scheduler import connected

    return connected(arguments)


def _job(arguments: argparse.Namespace) -> int:
    _require_local(arguments.input)
    started, options = time.monotonic(), _given(arguments, JOB_OPTIONS)
    if not arguments.quiet:
        warnings.filterwarnings("ignore", message=r"Of [\d,]+ points, ")  # The summary says it.
    with _where_it_runs(arguments):
        with quick_imports():
            from dlsddr.engine.helper import compile_beside

            compile_beside()
            import dask.threaded

            import dlsddr.jobs.runner
            from dlsddr.cli.report import describe
            from dlsddr.io.stored.result import store_behind

        job = getattr(dlsddr.jobs, arguments.command)
        settings: dict[str, Any] = {"dlsddr.progress": False} if arguments.quiet else {}
        if "distributed" not in sys.modules and not dask.config.get("scheduler", None):
            settings["scheduler"] = dask.threaded.get  # or Dask imports it to look for a client
        with dask.config.set(settings):
            result = job(
                arguments.input,
                arguments.output,
                storage_options=arguments.storage_options,
                **options,
            )
    if not arguments.quiet:
        print(describe(store := store_behind(result), arguments.storage_options, result).text)
        if str(store) != redact(arguments.output):
            print(f"The rows, with their answers, are in {redact(arguments.output)}.")
        print(f"Finished in {time.monotonic() - started:.1f} s.")
    return 0


def _info(arguments: argparse.Namespace) -> int:
    _require_local(arguments.output)
    from zarr.abc.store import Store

    from dlsddr.cli.report import describe, describe_input
    from dlsddr.io.readers.formats import identify
    from dlsddr.io.storage.listing import one_reading
    from dlsddr.io.stored import groups

    reading, path = _given(arguments, READING), arguments.output
    own_options = reading.pop("input_storage_options", arguments.storage_options)
    with one_reading():
        kind, source = identify(path, own_options)
        if not isinstance(source, Store) or groups.read_header(source) is None:
            print(describe_input(path, kind.name, reading | {"storage_options": own_options}))
            return 0
    report = describe(path, arguments.storage_options)
    print(report.text)
    return 0 if report.is_whole else PARTIAL


def _plot(arguments: argparse.Namespace) -> int:
    _require_local(arguments.output)
    from matplotlib.backend_bases import FigureCanvasBase

    from dlsddr.io.storage.files import replacing
    from dlsddr.io.storage.stores import explained
    from dlsddr.io.stored.result import open_result
    from dlsddr.jobs.guards import require_not_its_input, require_not_the_input
    from dlsddr.plot import explore, result

    options, storage_options = (
        _given(arguments, (*READING, "join", "show")),
        arguments.storage_options,
    )
    if arguments.file.lower().endswith((".html", ".htm")):
        own = options.get("input_storage_options", storage_options)
        require_not_the_input(arguments.file, storage_options, arguments.join, own)
        with explained(arguments.output):
            page = explore(arguments.output, storage_options=storage_options, **options)
        page.save(arguments.file, storage_options=arguments.storage_options)
        return 0
    if options:
        raise InputError("Only a map shows the input's columns: end the file's name in .html.")
    formats = FigureCanvasBase.get_supported_filetypes()
    if Path(arguments.file).suffix[1:].lower() not in formats:
        raise InputError(f"{arguments.file} must end in .html, or an image format such as .png.")
    with explained(arguments.output):
        figure = result(arguments.output, storage_options=arguments.storage_options)
    header = open_result(arguments.output, storage_options=arguments.storage_options).attrs[
        "dlsddr"
    ]
    require_not_its_input(arguments.file, arguments.storage_options, header)
    with replacing(arguments.file, arguments.storage_options) as stream:
        figure.savefig(stream, format=Path(arguments.file).suffix[1:].lower())
    return 0


def _export(arguments: argparse.Namespace) -> int:
    _require_local(arguments.output)
    from dlsddr.jobs.exporting import export

    options = _given(arguments, (*READING, "table", "join", "storage_options"))
    export(arguments.output, arguments.file, **options)
    return 0


def _describe(arguments: argparse.Namespace) -> int:
    _require_local(arguments.output)
    _require_local(arguments.input)
    from dlsddr.jobs.describing import write_description

    options = _given(arguments, (*READING, "by", "storage_options"))
    with _where_it_runs(arguments):
        write_description(arguments.output, arguments.input, arguments.file, **options)
    return 0

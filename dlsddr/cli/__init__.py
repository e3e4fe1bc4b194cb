"""The ``dlsddr`` command."""

import atexit
import logging
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

from dlsddr.cli.arguments import parse
from dlsddr.cli.commands import run
from dlsddr.errors import InputError, StoreError
from dlsddr.io.storage.secrets import redact, remember_secrets

_FAILED, _CRASHED, _INTERRUPTED = 1, 70, 130


def as_process() -> NoReturn:
    """Run the command, and end without unloading the libraries, a tenth of a small job's time."""
    statuses: list[int] = []

    @atexit.register  # before any library's handler, so that it runs after them
    def leave() -> None:
        with suppress(IndexError, AttributeError, OSError, ValueError):  # end in the usual way
            logging.shutdown()
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(statuses[0])

    with suppress(AttributeError):  # A pipe on Windows has an encoding that lacks most letters.
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    statuses.append(main())
    sys.exit(statuses[0])


def main(argv: list[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = parse(argv)
    remember_secrets(arguments.storage_options)
    remember_secrets(getattr(arguments, "input_storage_options", None))
    # It reports unclosed sessions and abandoned futures at exit, with tracebacks and to no purpose.
    logging.getLogger("asyncio").setLevel(logging.CRITICAL)
    try:
        with _plain_messages(quiet=getattr(arguments, "quiet", False)), _terminate_as_interrupt():
            return run(arguments)
    except KeyboardInterrupt:
        is_job = arguments.command in ("cluster", "ridge")
        again = "the same command"
        if getattr(arguments, "overwrite", False):
            again += " without --overwrite"
        _say("interrupted" + (f"; run {again} to resume." if is_job else "."))
        if argv is None:
            # An ordinary exit would wait for the blocks that threads are still working on.
            if listing := sys.modules.get("dlsddr.io.storage.listing"):
                listing.remove_copies()
            os._exit(_INTERRUPTED)
        return _INTERRUPTED
    except (InputError, StoreError) as error:
        _say(f"error: {error}")
        return _FAILED
    except MemoryError:
        _say("error: Memory ran out; use fewer centres or features, or a larger machine.")
        return _FAILED
    except Exception:
        _say(f"internal error; please report it with this traceback.\n{traceback.format_exc()}")
        return _CRASHED


def _say(message: str) -> None:
    print(f"dlsddr: {redact(message)}", file=sys.stderr, flush=True)


@contextmanager
def _plain_messages(*, quiet: bool) -> Iterator[None]:
    """Show the jobs' notes and any warning as one line each."""

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        _say(f"warning: {' '.join(str(message).split())}")

    logger, handler = logging.getLogger("dlsddr"), logging.StreamHandler()
    level = logger.level
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Batch systems stop a job with SIGTERM, which should end it as cleanly as Ctrl-C."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)

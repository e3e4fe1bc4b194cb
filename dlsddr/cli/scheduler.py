"""Connect to the cluster, or start the one, that the arguments ask for."""

import argparse
import logging
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker

import dask
from dask.utils import parse_bytes
from distributed import Client, KilledWorker, LocalCluster
from distributed.client import FutureCancelledError
from distributed.comm import CommClosedError

from dlsddr.errors import InputError, StoreError
from dlsddr.io.storage.secrets import redact

logger = logging.getLogger("dlsddr")

_LOOPBACK = "127.0.0.1"
# A worker takes about this much before it has read anything.
_LEAST_MEMORY = "400MiB"
# Dask has glibc hand every freed array back to the system, and faulting it in again for the next
# block takes a third of a job. This keeps a few blocks' worth.
ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 2**27, "MALLOC_MMAP_THRESHOLD_": 2**25}
# A worker keeps its last 1000 profiles, and at Dask's rate they take half a megabyte a second.
_PROFILER = {"distributed": {"worker": {"profile": {"interval": "100ms", "cycle": "10s"}}}}
_WORKER_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"


@contextmanager
def connected(arguments: argparse.Namespace) -> Iterator[None]:
    """Make the right scheduler the active one, and put the cluster's faults into words."""
    # What ends a job reaches us as an exception; the client would log it with tracebacks too.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    with ExitStack() as stack:
        if arguments.workers is None:
            client = stack.enter_context(_connect(arguments.scheduler))
            stack.enter_context(dask.config.set(scheduler=client))
        else:
            client = stack.enter_context(Client(_start(arguments, stack)))
        logger.info("Dashboard: %s", client.dashboard_link)
        if not client.nthreads():
            logger.info("The cluster has no workers yet; the job will wait for them.")
        try:
            yield
        except KilledWorker:
            raise StoreError(
                "One task killed its worker several times, most likely for lack of memory; "
                "give the workers more and run again to resume."
            ) from None
        except (FutureCancelledError, CommClosedError):
            raise StoreError(
                "The connection to the scheduler was lost; run again to resume."
            ) from None


def _connect(address: str) -> Client:
    try:
        # A client that fails to connect would stay the default, and later work would wait on it.
        return Client(address, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        reason = redact(error).split("\n")[0].rstrip(".")
        raise InputError(
            f"The scheduler at {address} cannot be reached ({reason}); "
            "check the address and Dask's TLS settings."
        ) from None


def _start(arguments: argparse.Namespace, stack: ExitStack) -> LocalCluster:
    dashboard = arguments.dashboard_address or "8787"
    host, _, port = dashboard.rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise InputError(f"--dashboard-address must be HOST:PORT or a port, not {dashboard!r}.")
    # By default a worker that takes 15 s to restart is dropped, and the job may wait for ever.
    stack.enter_context(dask.config.set({"distributed.deploy.lost-worker-timeout": "24h"}))
    dask.config.update_defaults(_PROFILER)
    environment = dask.config.get(_WORKER_ENVIRONMENT) | ALLOCATOR
    stack.enter_context(dask.config.set({_WORKER_ENVIRONMENT: environment}))
    with _ctrl_c_kept_from_children():
        cluster = LocalCluster(
            n_workers=arguments.workers,
            threads_per_worker=1,
            memory_limit=_memory_limit(arguments.memory_limit),
            host=_LOOPBACK,
            dashboard_address=f"{host or _LOOPBACK}:{port}",
            # A failed task reaches us anyway; the workers would log it with a traceback.
            silence_logs=logging.CRITICAL,
        )
    return stack.enter_context(cluster)


@contextmanager
def _ctrl_c_kept_from_children() -> Iterator[None]:
    """Ctrl-C goes to the whole process group, but it is the client that must stop the workers.

    Threads and processes inherit the signal mask, so workers that restart later have it too.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    _start_resource_tracker()  # Its start clears the mask, so it must not come later.
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)


def _start_resource_tracker() -> None:
    # It frees the locks of a worker that was stopped in mid-task, which is no news for the user.
    sys.warnoptions.append("ignore:resource_tracker")
    try:
        resource_tracker.ensure_running()
    finally:
        sys.warnoptions.pop()


def _memory_limit(text: str | None) -> int | str:
    if text is None:
        return "auto"
    try:
        limit = parse_bytes(text)
    except ValueError:
        raise InputError(f"--memory-limit must be a size such as 1GiB, not {text!r}.") from None
    if limit < parse_bytes(_LEAST_MEMORY):
        raise InputError(f"--memory-limit must be at least {_LEAST_MEMORY}, not {text}.")
    return limit

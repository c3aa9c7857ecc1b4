"""Run batches of replicates here, on local workers, or on a Dask cluster."""

import os
import queue
import threading
import time
from collections.abc import Callable, Generator, Hashable, Sequence
from concurrent.futures import CancelledError
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from functools import cache, lru_cache
from importlib import import_module
from pickle import PicklingError
from typing import Any

from bayes_dr import __version__
from bayes_dr.errors import InputError
from bayes_dr.simulation.replicate import Key, Plan, Replicate, run_batch

Batches = Sequence[Sequence[Key]]
Finished = Generator[list[Replicate], None, None]

# BLAS's thread count and the warnings filter belong to a whole process, so the threads of one Dask
# worker take turns.
_TURN = threading.RLock()


class WorkerError(RuntimeError):
    """The workers were lost before the study was finished."""


def run(plan: Plan, batches: Batches, workers: int, scheduler: Any) -> Finished:
    """Yield each batch's results as it is finished, in any order."""
    if scheduler is not None:
        yield from _on_cluster(plan, batches, scheduler)
    elif workers > 1 and len(batches) > 1:
        yield from _on_local_workers(plan, batches, min(workers, len(batches)))
    else:
        programs: dict[Hashable, Any] = {}
        for batch in batches:
            yield run_batch(plan, batch, programs)


@cache
def _programs() -> dict[Hashable, Any]:
    """Return this worker's compiled samplers, which outlive each batch."""
    return {}


def _on_local_workers(plan: Plan, batches: Batches, workers: int) -> Finished:
    from joblib import Parallel, delayed, parallel_config

    with parallel_config("loky", inner_max_num_threads=1):
        pool = Parallel(workers, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        try:
            yield from pool(delayed(_local_task)(plan, batch, os.getpid()) for batch in batches)
        except PicklingError as error:
            raise _cannot_send(error) from error
        except BrokenProcessPool as error:
            detail = " ".join(str(error).split())
            raise WorkerError(f"A worker process was lost. {detail}") from error


def _local_task(plan: Plan, batch: Sequence[Key], parent: int) -> list[Replicate]:
    if os.name == "posix" and os.getpid() != parent:  # joblib may fall back on the parent itself
        _leave_with(parent)
    return run_batch(plan, batch, _programs())


@cache
def _leave_with(parent: int) -> None:
    """End this worker if its parent is killed, which would leave it idle and holding the pipes."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _on_cluster(plan: Plan, batches: Batches, scheduler: Any) -> Finished:
    try:
        import cloudpickle
        import distributed
    except ImportError as error:
        raise InputError("`scheduler` needs Dask: pip install 'bayes-dr[dask]'.") from error
    try:
        payload = cloudpickle.dumps(plan)
    except (PicklingError, TypeError) as error:
        raise _cannot_send(error) from error

    with ExitStack() as stack:
        client = scheduler
        if not isinstance(client, distributed.Client):
            client = stack.enter_context(_connect(scheduler))
        # A task, unlike scattered data, is made again if the worker that held it dies.
        shared = client.submit(bytes, payload, pure=False)
        task = _task_for(__version__)
        futures = [client.submit(task, shared, batch, pure=False) for batch in batches]
        stack.callback(lambda: client.status == "running" and client.cancel([shared, *futures]))
        done: queue.SimpleQueue = queue.SimpleQueue()
        for future in futures:
            future.add_done_callback(done.put)
        try:
            for _ in batches:
                yield _next_result(client, done)
        except (distributed.KilledWorker, CancelledError, OSError) as error:
            raise WorkerError(f"The Dask cluster could not finish the study. {error}") from error


def _connect(address: Any) -> Any:
    from distributed import Client

    if not isinstance(address, str) or not address.strip():
        raise InputError(
            f"`scheduler` is {address!r}. Give a Dask client or a scheduler's address."
        )
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address!r} ({error}). Check the address that "
            "`dask scheduler` printed."
        ) from error


def _next_result(client: Any, done: queue.SimpleQueue) -> list[Replicate]:
    """Wait for any batch, but not for ever: Dask itself would, with no worker left to do it."""
    import dask

    patience = dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    staffed = time.monotonic()
    future = None
    while True:
        try:
            future = future or done.get(timeout=1)
            result = future.result(timeout=1)  # which waits again if its worker has just died
        except (queue.Empty, TimeoutError):
            if client.status != "running":
                raise WorkerError("The connection to the Dask scheduler was lost.") from None
            if client.nthreads():
                staffed = time.monotonic()
            elif time.monotonic() - staffed > patience:
                raise WorkerError(
                    f"The Dask scheduler has had no workers for {patience:g} s. Start some."
                ) from None
        else:
            if isinstance(result, str):
                raise InputError(
                    f"A Dask worker has {result}, and this is bayes-dr {__version__}, so their "
                    f"results may differ. Install bayes-dr=={__version__} on every worker, and "
                    "restart them."
                )
            return list(result)


def _task_for(version: str) -> Callable[..., Any]:
    """Return a task that runs a batch, or on a worker of another version says what that has.

    A nested function travels whole, so the check does not depend on the worker's own code.
    """

    def replicates(payload: bytes, batch: Any) -> Any:
        try:
            from bayes_dr import __version__ as installed
        except ImportError:
            return "no bayes-dr"
        if installed != version:
            return f"bayes-dr {installed}"
        return import_module(__name__)._cluster_task(payload, batch)

    return replicates


def _cluster_task(payload: bytes, batch: Sequence[Key]) -> list[Replicate]:
    with _TURN:
        return run_batch(_unpack(payload), batch, _programs())


@lru_cache(maxsize=1)
def _unpack(payload: bytes) -> Any:
    import cloudpickle

    return cloudpickle.loads(payload)


def _cannot_send(error: Exception) -> InputError:
    return InputError(
        f"The scenario or an estimator cannot be sent to a worker ({error}). Open files and "
        "connections inside the function, or use one worker."
    )

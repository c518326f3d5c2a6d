"""Spreads work over this machine's cores, or over a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import islice
from typing import Any, TypeVar

import joblib

from tailwatch.drivers.base import SourceError
from tailwatch.drivers.extras import require

T = TypeVar("T")

_CONNECT_S = 10
_PER_WORKER = 16  # pieces of work held in memory at once


class Workers(ExitStack):
    """`jobs` processes, or one a core. With a `scheduler`, that cluster's workers instead."""

    def __init__(self, jobs: int | None = None, scheduler: str | None = None) -> None:
        super().__init__()
        self._jobs: int = jobs or joblib.cpu_count()
        self._client: Any = None
        if scheduler:
            require("distributed", "dask")
            from distributed import Client

            try:
                self._client = self.enter_context(Client(scheduler, timeout=_CONNECT_S, set_as_default=False))
                self._client.wait_for_workers(1, timeout=3 * _CONNECT_S)
            except (OSError, ValueError) as error:
                self.close()
                raise SourceError(
                    f"no Dask scheduler with a worker answers at {scheduler} ({error}); check its address and workers"
                ) from None
            self._jobs = sum(self._client.nthreads().values())

    def spread(
        self, function: Callable[..., T], work: Iterable[tuple[Any, ...]], told: Callable[[int], None]
    ) -> list[T]:
        """The results in order. `told` hears how many are done. `work` is drawn on a part at a time."""
        results, rest = list[T](), iter(work)
        while part := list(islice(rest, _PER_WORKER * self._jobs)):
            for result in self._run(function, part):
                results.append(result)
                told(len(results))
        return results

    def _run(self, function: Callable[..., T], part: list[tuple[Any, ...]]) -> Iterator[T]:
        # Not through joblib's own Dask backend, which does the work here if the cluster has one thread.
        if self._client:
            packed = self._client.scatter([_Packed(piece) for piece in part], hash=False)
            futures = [self._client.submit(_unpack, function, piece, pure=False) for piece in packed]
            yield from (future.result() for future in futures)
            return
        with joblib.parallel_config("loky", inner_max_num_threads=1):
            jobs = self._jobs if len(part) > 1 else 1
            pool = joblib.Parallel(jobs, return_as="generator", batch_size=1, max_nbytes=None)
            yield from pool(joblib.delayed(function)(*piece) for piece in part)


class _Packed:
    """Keeps Dask from taking tuples apart."""

    def __init__(self, arguments: tuple[Any, ...]) -> None:
        self.arguments = arguments


def _unpack(function: Callable[..., T], packed: _Packed) -> T:
    return function(*packed.arguments)

"""Choose where the kernels run: CuPy, Numba or NumPy."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from . import density, descriptors, features, pareto, peaks, profile
from .arrays import Array, Namespace

BackendName = Literal["auto", "numpy", "numba", "cupy"]


class BackendError(Exception):
    """The backend that was asked for cannot run here."""


@dataclass(frozen=True)
class Backend:
    """An array namespace, and the fastest form it has of each hot kernel."""

    name: str
    xp: Namespace
    to_host: Callable[[Array], NDArray[Any]]
    window_features: Callable[[Array], Array]
    log_kernel_sum: Callable[..., Array]
    fit_pareto: Callable[[Array, Array], tuple[Array, Array, Array]]
    scan_peaks: Callable[[peaks.Tails, peaks.Rules, Array], peaks.Scan]
    passed_over: tuple[str, ...] = ()
    """Why `auto` did not take a faster backend."""
    nearest: Callable[[Array, profile.Search, int], Array] = field(default=partial(profile.nearest, np), kw_only=True)
    descriptor_distances: Callable[[Array, int, int, int], Array] = field(
        default=partial(descriptors.distances, np), kw_only=True
    )


def from_namespace(name: str, xp: Namespace, to_host: Callable[[Array], NDArray[Any]]) -> Backend:
    """The kernels as written once, bound to `xp`."""
    return Backend(
        name,
        xp,
        to_host,
        partial(features.window_features, xp),
        partial(density.log_kernel_sum, xp),
        partial(pareto.fit, xp),
        partial(peaks.scan, xp),
        nearest=partial(profile.nearest, xp),
        descriptor_distances=partial(descriptors.distances, xp),
    )


def _numpy() -> Backend:
    return from_namespace("numpy", np, np.asarray)


def _numba() -> Backend:
    try:
        from .jit import density, descriptors, features, pareto, peaks, profile
    except ImportError as error:
        raise BackendError(f"Numba cannot be imported ({error}); install the 'fast' extra") from error
    return replace(
        _numpy(),
        name="numba",
        window_features=features.window_features,
        log_kernel_sum=density.log_kernel_sum,
        fit_pareto=pareto.fit,
        scan_peaks=peaks.scan,
        nearest=profile.nearest,
        descriptor_distances=descriptors.distances,
    )


def _cupy() -> Backend:
    try:
        import cupy
    except ImportError as error:
        raise BackendError(f"CuPy cannot be imported ({error}); install the 'cuda12' or 'cuda13' extra") from error
    backend = from_namespace("cupy", cupy, cupy.asnumpy)
    self_test(backend)
    return backend


def self_test(backend: Backend) -> None:
    """Run a kernel on the device and compare it with NumPy. CuPy imports even where nothing can run."""
    window = np.random.default_rng(0).normal(10.0, 1.0, (40, 8))
    try:
        result = backend.to_host(backend.window_features(backend.xp.asarray(window)))
    except Exception as error:  # drivers and toolkits each raise their own types
        raise BackendError(f"the GPU failed its self-test ({error}); check the CUDA driver") from error
    if not np.allclose(result, features.window_features(np, window), rtol=1e-6):
        raise BackendError("the GPU failed its self-test (wrong results); check the CUDA toolkit")


def select(name: BackendName = "auto") -> Backend:
    """The named backend, or for `auto` the first of CuPy, Numba and NumPy that works."""
    makers = {"cupy": _cupy, "numba": _numba, "numpy": _numpy}
    if name != "auto":
        return makers[name]()
    reasons: list[str] = []
    for make in (_cupy, _numba):
        try:
            return replace(make(), passed_over=tuple(reasons))
        except BackendError as error:
            reasons.append(str(error))
    return replace(_numpy(), passed_over=tuple(reasons))

"""What can be shown of the GPU's kernels without one. `.ci/run` installs CuPy and NVRTC for this."""

import inspect
import re

import numpy as np
import pytest

from tailwatch.kernels import cuda
from tailwatch.kernels.backend import BackendError, select
from tests.support import gpu
from tests.support.gpu import array
from tests.support.site import ROOT


@pytest.fixture(scope="module")
def cupy():
    return pytest.importorskip("cupy", reason="the 'cuda-check' extra is not installed")


def keywords(function):
    """Compiled functions give their signature only as the first line of their documentation."""
    if inspect.isfunction(function):
        return set(inspect.signature(function).parameters)
    return set(re.findall(r"\w+", (function.__doc__ or "").strip().partition("\n")[0].partition("(")[2]))


def test_the_stand_in_offers_nothing_that_cupy_lacks(cupy):
    offered = gpu.MAKERS | gpu.FUNCTIONS | gpu.OTHERS | dict.fromkeys(gpu.UFUNCS, "out")
    offered |= {f"ndarray.{name}": given for name, given in array.METHODS.items()}
    offered |= {f"ndarray.{name}": "" for name in (*array.PLAIN, *array.VIEWS, *array.READERS, *array.OPERATORS)}
    for name, given in (offered | dict.fromkeys(gpu.CONSTANTS, "")).items():
        real = gpu.lookup(cupy, name)
        assert not given or set(given.split()) <= keywords(real), name
    assert {name for name in vars(gpu.cupy) if name[0] != "_"} <= {n.split(".")[0] for n in [*offered, *gpu.CONSTANTS]}
    assert "where" not in keywords(cupy.ndarray.sum) | keywords(cupy.maximum)


def test_the_source_names_nothing_that_the_stand_in_lacks():
    """This reaches the lines that no test runs."""
    paths = [*(ROOT / "agent").rglob("*.py"), *(ROOT / "kernels").rglob("*.py")]
    names = {name for path in paths for name in re.findall(r"\b_?xp\.(\w+(?:\.\w+)*)", path.read_text())}
    assert len(names) > 40
    for name in names:
        gpu.lookup(gpu.cupy, name)


@pytest.mark.parametrize(
    "misuse",
    [
        lambda a: a + np.ones(3),
        lambda a: np.ones(3) + a,
        lambda a: a[np.arange(2)],
        lambda a: a[[0, 1]],
        lambda a: a.__setitem__(slice(None), np.ones(3)),
        lambda a: a.sum(where=True),
        lambda a: gpu.cupy.where(True, a, a),
        lambda a: gpu.cupy.concatenate([a, np.ones(3)]),
        lambda a: range(a.argmax()),
        np.asarray,
        np.abs,
        np.sort,
    ],
)
def test_the_stand_in_refuses_to_mix_with_the_host(misuse):
    with pytest.raises(TypeError):
        misuse(gpu.cupy.ones(3))


@pytest.mark.parametrize("arch", ["72", "87"])
def test_nvrtc_compiles_the_raw_kernels_for_the_jetsons(cupy, arch):
    from cupy_backends.cuda.libs import nvrtc

    if int(arch) not in nvrtc.getSupportedArchs():
        pytest.skip(f"this NVRTC has no sm_{arch}")
    program = nvrtc.createProgram(cuda.source(), "kernels.cu", (), ())
    nvrtc.compileProgram(program, ["--std=c++14", f"-arch=sm_{arch}"])
    assert "kernels.cu" not in nvrtc.getProgramLog(program)
    binary = nvrtc.getCUBIN(program)
    assert all(name.encode() in binary for name in ("window_features", "log_kernel_sum", "fit_pareto", "scan_peaks"))


def test_a_kernel_that_gives_wrong_results_is_caught_at_the_start(stand_in, monkeypatch):
    source = cuda.source()
    monkeypatch.setattr(cuda, "source", lambda: source.replace("seen[at]++;", "seen[at] += 2;"))
    chosen = select("auto")
    assert (chosen.name, chosen.fallback) == ("numba", None)
    assert "scan_peaks: wrong results" in chosen.passed_over[0]
    with pytest.raises(BackendError, match="scan_peaks: wrong results"):
        select("cupy")


def test_the_pool_is_capped(stand_in):
    assert "at most 2,000 of 8,000 MB" in select("auto").device
    assert stand_in.limit == gpu.MEMORY / 4
    select("cupy", gpu_mb=300)
    select("cupy")  # as with CuPy's own variable
    assert stand_in.limit == 300e6

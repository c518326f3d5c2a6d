"""CuPy's `RawModule`, with the CUDA source compiled as C++ and each thread run in turn."""

import ctypes
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from .array import Array, usage

_PRELUDE = """
#include <math.h>
#define __global__
#define __device__
static thread_local struct { unsigned x; } blockIdx, blockDim, threadIdx;
"""
_KINDS = {"Int": np.int64, "double": np.float64, "bool": np.bool_}
_GUARD = 64  # values around each array, which no kernel may touch


def _signatures(code):
    """For each kernel, the type of each parameter and whether it is an array."""
    found = re.findall(r"KERNEL (\w+)\(([^)]*)\)", code)
    return {name: re.findall(r"(Int|double|bool) (\*?)\w+", parameters) for name, parameters in found}


@cache
def _library(code, options):
    launchers = []
    for name, parameters in _signatures(code).items():
        passed = ", ".join(f"{'' if star else '*'}({kind} *)a[{k}]" for k, (kind, star) in enumerate(parameters))
        launchers.append(
            f'extern "C" void launch_{name}(unsigned blocks, unsigned threads, void **a) {{ blockDim.x = threads;'
            "for (blockIdx.x = blocks; blockIdx.x--;) for (threadIdx.x = 0; threadIdx.x < threads; threadIdx.x++)"
            f"{name}({passed}); }}"
        )
    with tempfile.TemporaryDirectory() as folder:
        command = ["g++", *options, "-O1", "-Wall", "-Werror", "-shared", "-fPIC", "-xc++", "-", "-o", f"{folder}/k.so"]
        subprocess.run(command, input="\n".join([_PRELUDE, code, *launchers]), text=True, check=True)
        return ctypes.CDLL(str(Path(folder, "k.so")))


class RawModule:
    def __init__(self, code, options=()):
        self._library, self._signatures = _library(code, options), _signatures(code)

    def get_function(self, name):
        def launch(grid, block, arguments):
            usage.operate()
            assert 0 < grid[0] < 2**31 and 0 < block[0] <= 1024
            rooms = []
            for value, (kind, star) in zip(arguments, self._signatures[name], strict=True):
                assert isinstance(value, Array if star else np.generic) and value.dtype == _KINDS[kind]
                assert not star or value._data.flags.c_contiguous
                room = np.ones(value.size + 2 * _GUARD, value.dtype)
                room[_GUARD:-_GUARD] = value._data.ravel() if star else value
                rooms.append(room)
            pointers = (ctypes.c_void_p * len(rooms))(*(room[_GUARD:].ctypes.data for room in rooms))
            getattr(self._library, f"launch_{name}")(grid[0], block[0], pointers)
            for value, room in zip(arguments, rooms, strict=True):
                assert (room[:_GUARD] == 1).all() and (room[-_GUARD:] == 1).all(), f"{name} wrote out of bounds"
                if isinstance(value, Array):
                    value._data.reshape(-1)[:] = room[_GUARD:-_GUARD]

        return launch

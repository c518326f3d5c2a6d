import tracemalloc

import numpy as np
import pytest

from tailwatch.drivers.base import Rejects
from tailwatch.drivers.delimited import DelimitedCodec

NAN = np.nan
CASES = {
    "plain": (b"\n1,2\n3,4\n5", {}, [[1, 2], [3, 4]], {}),
    "joined mid-line": (b"5,6\n1,2\n", {}, [[1, 2]], {"partial": 1}),
    "line ends": (b"\r\n1,2\r\n3,4\r5,6\n\n", {}, [[1, 2], [3, 4], [5, 6]], {}),
    "missing": (b"\n,2\nNaN,n/a\n", {}, [[NAN, 2], [NAN, NAN]], {}),
    "padding": (b"\n +1.5e2 , -2,\n", {}, [[150, -2]], {}),
    "bad lines": (b"\n1\n1,2,3\n1,x\n\xff\xfe,1\n1_0,2\n7,8\n", {}, [[7, 8]], {"field_count": 2, "not_a_number": 3}),
    "decimal comma": (b"\n1,5;2,25\n", {"delimiter": ";", "decimal": ","}, [[1.5, 2.25]], {}),
    "blanks": (b"\n  1 \t 2\n", {"delimiter": " "}, [[1, 2]], {}),
    "endless line": (b"\n" + b"1" * 5000 + b",2\n3,4\n", {}, [[3, 4]], {"too_long": 1}),
    "full precision": (b"\n1550.123456,1\n", {}, [[1550.123456, 1]], {}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("size", [1, 3, 10_000])
def test_gives_the_same_frames_however_the_bytes_come(case, size):
    data, options, frames, counts = CASES[case]
    codec = DelimitedCodec(2, rejects := Rejects(), **options)
    found = np.concatenate([codec.feed(data[start : start + size]) for start in range(0, len(data), size)])
    np.testing.assert_array_equal(found, frames)
    assert rejects.counts == counts


def test_recovers_from_garbage_in_bounded_memory():
    codec, random = DelimitedCodec(3, Rejects()), np.random.default_rng(0)
    codec.feed(b"\n1,2,3\n")
    tracemalloc.start()
    for turn in range(200):
        codec.feed(random.bytes(5000) if turn < 50 else b"7" * 50_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1_000_000
    assert codec.feed(b"\n4,5,6\n").tolist() == [[4, 5, 6]]

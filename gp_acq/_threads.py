"""Keeping small work on the calling thread.

Each parallel operation ends when its slowest thread does. While a simulator keeps the cores busy,
that thread may wait milliseconds for its turn, and a small fit or search has thousands of them.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch

_FEW_ROWS = 300  # Up to this size of a covariance matrix, more threads gain next to nothing.


@contextmanager
def threads_for(rows: int) -> Iterator[None]:
    """Run torch on this thread alone, if the work is on a covariance matrix of few `rows`.

    `torch.set_num_threads` would also hold for any thread that starts meanwhile. OpenMP's and
    MKL's own counts belong to the calling thread. Where torch shows neither, nothing is changed.
    """
    # Asking torch first makes it set this thread up now, and not over our count later.
    threads, library = torch.get_num_threads(), _library()
    if rows > _FEW_ROWS or threads == 1 or not hasattr(library, "omp_set_num_threads"):
        yield
        return
    set_mkl = getattr(library, "MKL_Set_Num_Threads_Local", int)
    library.omp_set_num_threads(1)
    before = set_mkl(1)
    try:
        yield
    finally:
        library.omp_set_num_threads(threads)
        set_mkl(before)


@cache
def _library() -> Any:
    """torch's extension, through which the libraries that it links can be reached."""
    return ctypes.CDLL(torch._C.__file__)

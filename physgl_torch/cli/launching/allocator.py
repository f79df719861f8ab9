"""Memory fresh from the system costs a page fault for each 4 KiB, which is more than most arithmetic on it does."""

import ctypes
import os
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's numbers for these settings
_KEPT_BYTES, _LARGE_BYTES = 256 << 20, 32 << 20


def keep_memory() -> None:
    """Have this process use freed memory again, and huge pages for large tensors. Call it before importing torch."""
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    if platform.system() == "Linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_TRIM_THRESHOLD, _KEPT_BYTES)
        mallopt(_MMAP_THRESHOLD, _LARGE_BYTES)

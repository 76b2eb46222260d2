"""NVIDIA's run-time compiler, from the packages that pip installs."""

import ctypes
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path


@cache
def load() -> None:
    """Loads each version once. The compiled part then finds it by its name."""
    if "DGMG_NVRTC" in os.environ:
        return
    for folder in sys.path:
        for library in Path(folder, "nvidia").glob("*/lib/libnvrtc.so.1[23]"):
            for each in [*library.parent.glob("libnvrtc-builtins.so.*"), library]:
                with suppress(OSError):
                    ctypes.CDLL(str(each))

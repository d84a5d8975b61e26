"""Declare a compiled function, with the types that it is compiled for and a place to keep it.

A `kernel` is called from Python. Its annotations are its types, so any process can compile it before it has data.
An `inlined` function is called by kernels.
"""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args, get_origin, get_type_hints

import numba
import numpy as np
from numba import types
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable)

# Arrays in C order. Singles are float32, doubles float64, integers int64, and indices int32.
Singles1D = Annotated[np.ndarray, types.float32[::1]]
Singles2D = Annotated[np.ndarray, types.float32[:, ::1]]
Singles3D = Annotated[np.ndarray, types.float32[:, :, ::1]]
Singles4D = Annotated[np.ndarray, types.float32[:, :, :, ::1]]
Singles5D = Annotated[np.ndarray, types.float32[:, :, :, :, ::1]]
Doubles1D = Annotated[np.ndarray, types.float64[::1]]
Doubles2D = Annotated[np.ndarray, types.float64[:, ::1]]
Doubles3D = Annotated[np.ndarray, types.float64[:, :, ::1]]
Integers1D = Annotated[np.ndarray, types.int64[::1]]
Integers2D = Annotated[np.ndarray, types.int64[:, ::1]]
Indices = Annotated[np.ndarray, types.int32[::1]]
Flags = Annotated[np.ndarray, types.boolean[::1]]
Single = Annotated[float, types.float32]

_OPTIONS = {
    "fastmath": {"reassoc", "contract", "arcp", "nsz", "afn"},  # with NaN and infinity kept meaningful
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Inlining makes results repeatable. Without it, a function that several kernels call exists in several copies, each
    # optimised with its caller, and so with its sums in another order. The copy that is loaded first then serves all.
    "forceinline": True,
}
_SCALARS = {bool: types.boolean, int: types.int64, float: types.float64}

KERNELS: dict[str, Any] = {}
"""Those of the modules that have been imported, by `module:function`."""


def inlined(function: Function) -> Function:
    return register_jitable(**_OPTIONS)(function)


def kernel(function: Callable) -> Any:
    """It releases the GIL. Other types than the declared ones work too, but are compiled when they first come."""
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    try:
        compiled.enable_caching()
    except RuntimeError:  # numba can write neither beside the source nor in the home folder
        _cache_in_temporary_folder(compiled)
    KERNELS[f"{function.__module__}:{function.__name__}"] = compiled
    return compiled


def signature(compiled: Any) -> tuple[types.Type, ...]:
    hints = get_type_hints(compiled.py_func, include_extras=True)
    return tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")


def _numba_type(hint: Any) -> types.Type:
    if get_origin(hint) is Annotated:
        return hint.__metadata__[0]
    if get_origin(hint) is tuple:
        return types.BaseTuple.from_types(tuple(map(_numba_type, get_args(hint))))
    if hint in _SCALARS:
        return _SCALARS[hint]
    fields = get_type_hints(hint, include_extras=True).values()  # of a NamedTuple
    return types.BaseTuple.from_types(tuple(map(_numba_type, fields)), hint)


def cache_folder(compiled: Any) -> Path | None:
    """None if there is nowhere to keep it, so that every process has to compile it."""
    return Path(compiled.stats.cache_path) if compiled.stats.cache_path else None


def is_cached(compiled: Any) -> bool:
    """Whether it is on disk for its declared types, this source and this processor. It is not loaded."""
    if not cache_folder(compiled):
        return False
    kept = compiled._cache
    try:
        name = kept._cache_file._load_index().get(kept._index_key(signature(compiled), compiled.targetctx.codegen()))
    except OSError:  # Windows, while another process replaces the index
        return False
    return bool(name) and Path(kept.cache_path, name).exists()


def _cache_in_temporary_folder(compiled: Any) -> None:
    usual = numba.config.CACHE_DIR
    try:
        with suppress(OSError, RuntimeError):
            numba.config.CACHE_DIR = str(_private_folder())
            compiled.enable_caching()
    finally:
        numba.config.CACHE_DIR = usual


@cache
def _private_folder() -> Path:
    """What lies in a cache is run, so no other user may write to it. On Windows, each has a temporary folder."""
    user = os.getuid() if hasattr(os, "getuid") else None
    folder = Path(tempfile.gettempdir(), f"acqlive-kernels-{user or 0}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if user is not None and (found.st_uid != user or found.st_mode & 0o077):
        raise PermissionError(f"{folder} belongs to another user, or other users have access to it.")
    return folder

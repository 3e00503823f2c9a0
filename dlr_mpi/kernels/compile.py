"""Compiling kernels, with a cache that many processes can fill at once."""

import contextlib
import functools
import hashlib
import os
import pickle
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize


def kernel(function: Any = None, *, signature: Any = None, allocates: bool = True) -> Any:
    """`numba.njit`, cached between runs, and with NumPy's rules for division so that loops vectorise.

    With a `signature`, that one version serves all arguments that convert to it. A kernel that neither
    `allocates` nor returns arrays counts no references, which would cost as much as a short loop. Where no
    cache folder can be written, the function is compiled in every run.
    """
    if function is None:
        return functools.partial(kernel, signature=signature, allocates=allocates)
    compiled: Any = numba.njit(error_model="numpy", _nrt=allocates)(function)
    with contextlib.suppress(RuntimeError):
        compiled._cache = _Cache(function)
    if signature is not None:
        compiled.compile(signature)
        compiled.disable_compile()
    return compiled


class _Cache(caching.FunctionCache):
    """Numba's cache without its index file.

    Numba numbers a function's versions in a shared index, so two processes that compile different
    versions at once can take the same number. It also misses changes to a kernel that another file calls.
    Here a version is one file, named after all that it depends on.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._stamp = (numba.__version__, self._impl.locator.get_source_stamp(), _kernel_sources())

    def _file(self, signature: Any, codegen: Any) -> Path:
        key = repr((self._stamp, self._index_key(signature, codegen))).encode()
        return Path(self.cache_path, f"{self._impl.filename_base}.{hashlib.sha256(key).hexdigest()[:24]}.nbc")

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        try:
            stored = pickle.loads(self._file(sig, target_context.codegen()).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        return self._impl.rebuild(target_context, stored)

    def save_overload(self, sig: Any, data: Any) -> None:
        if not self._impl.check_cachable(data):
            return
        file = self._file(sig, data.codegen)
        partial = file.with_suffix(f".{uuid.uuid4().hex}")
        try:
            partial.write_bytes(serialize.dumps(self._impl.reduce(data)))
            os.replace(partial, file)
        except OSError:  # a full disk costs the next run a compilation, and no more
            with contextlib.suppress(OSError):
                partial.unlink()


@functools.cache
def _kernel_sources() -> str:
    files = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()

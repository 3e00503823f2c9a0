"""Compiling kernels: once on a node, into a cache that many nodes can fill at once."""

import contextlib
import errno
import functools
import gc
import hashlib
import inspect
import os
import pickle
import socket
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from dlr_mpi.kernels.stamp import stamp, toolchain

_POLL = 0.05  # seconds


def kernel(function: Any = None, *, signature: Any = None, allocates: bool = True) -> Any:
    """`numba.njit`, cached between runs, and with NumPy's rules for division so that loops vectorise.

    With a `signature`, that one version serves all arguments that convert to it. A kernel that neither
    `allocates` nor returns arrays counts no references, which would cost as much as a short loop. Where no
    cache folder can be written, the function is compiled in every run.
    """
    if function is None:
        return functools.partial(kernel, signature=signature, allocates=allocates)
    compiled: Any = numba.njit(error_model="numpy", _nrt=allocates, no_cfunc_wrapper=True)(function)
    compiled.declared = signature
    compiled._cache = cache = _Cache(compiled)
    load_or_compile = compiled.compile

    def compile_in_turn(signature: Any) -> Any:
        with global_compiler_lock, cache.turn(signature, compiled.targetctx), _uncollected():
            return load_or_compile(signature)

    compiled.compile = compile_in_turn
    if signature is not None:
        compiled.compile(signature)
        compiled.disable_compile()
    return compiled


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Looking for garbage among the compiler's many objects would take a tenth of its time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


class _NodeLock:
    """Held by one process of a node at a time.

    It is a name among Linux's abstract sockets, on which nothing listens. That needs no file system, and the
    system frees it when its holder dies. Without such names, or after too long a wait, a process goes ahead.
    """

    def __init__(self, patience: float = 120.0) -> None:
        self._patience = patience  # seconds of waiting that are left to this process
        self._held = False

    @contextlib.contextmanager
    def hold(self, name: str, needless: Callable[[], bool]) -> Iterator[None]:
        """Wait for the lock, unless this process has it or until it is `needless`."""
        with contextlib.ExitStack() as stack:
            while not (self._held or needless()):
                try:
                    stack.enter_context(self._take(name))
                except OSError as error:
                    if error.errno != errno.EADDRINUSE or self._patience <= 0:
                        break
                    time.sleep(_POLL)
                    self._patience -= _POLL
            yield

    @contextlib.contextmanager
    def _take(self, name: str) -> Iterator[None]:
        with socket.socket(socket.AF_UNIX) as holder:
            holder.bind(f"\0dlr-mpi-{_digest(os.getuid(), name)}")
            self._held = True
            try:
                yield
            finally:
                self._held = False


_LOCK = _NodeLock()


class _Cache(caching.NullCache):
    """A version of a kernel is one file, named after all that it depends on.

    Numba's own cache numbers the versions in a shared index, so two processes that compile at once can take
    the same number. It misses changes to what a kernel calls, and writes a trial file for every kernel.
    """

    def __init__(self, compiled: Any) -> None:
        self._kernel, self._function = compiled, compiled.py_func
        self._source = inspect.getfile(self._function)

    @functools.cached_property
    def _stamp(self) -> str:
        """Not taken before the first call, when Numba too reads the globals."""
        digest = stamp(self._kernel)
        # Numba names machine code by this name and a count that starts anew in each process. Two closures
        # of one function, cached by different runs, would share a name, and one would be called for both.
        if "<locals>" in self._function.__qualname__:
            self._function.__qualname__ += f"_{digest[:16]}"
        return digest

    def _files(self, signature: Any, codegen: Any) -> list[Path]:
        """Where this version may be. The last is where to write it."""
        key = _digest(self._stamp, signature, codegen.magic_tuple())
        name = f"{Path(self._source).stem}.{self._function.__name__.strip('<>')}.{key}.nbc"
        return [folder / name for folder in _folders(self._source, numba.config.CACHE_DIR)]

    def turn(self, signature: Any, context: Any) -> contextlib.AbstractContextManager[None]:
        return _turn(self._files(signature, context.codegen()))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Not `target_context.refresh()`: that loads the whole compiler, and takes longer than all the kernels.
        rtsys.initialize(target_context)
        for file in self._files(sig, target_context.codegen()):
            try:
                stored = pickle.loads(data := file.read_bytes())
            except (OSError, EOFError, pickle.UnpicklingError):
                continue
            if b"_numba_hashsecret" in data:  # the only symbols that the compiler's own modules define
                target_context.refresh()
            return compiler.CompileResult._rebuild(target_context, *stored)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        files = self._files(sig, cres.codegen)
        if not files or cres.library.has_dynamic_globals:
            return
        _write(files[-1], serialize.dumps(cres._reduce()))


def cached(function: Callable[..., Any], target: Any, make: Callable[[], bytes]) -> bytes:
    """The machine code that `make` gives for a `target`, from a `function` that writes its instructions."""
    source = inspect.getfile(function)
    folders = _folders(source, numba.config.CACHE_DIR)
    key = _digest(toolchain(), Path(source).read_bytes(), target) if folders else ""
    files = [folder / f"{Path(source).stem}.{function.__name__}.{key}.nbc" for folder in folders]
    with _turn(files):
        for file in files:
            with contextlib.suppress(OSError):
                data = file.read_bytes()
                if hashlib.sha256(code := data[32:]).digest() == data[:32]:
                    return code
        code = make()
        if files:
            _write(files[-1], hashlib.sha256(code).digest() + code)
    return code


def _turn(files: list[Path]) -> contextlib.AbstractContextManager[None]:
    """Wait until one of these files is in the cache, or this process is the one to make it."""
    if not files or not _writable(files[-1].parent):
        return contextlib.nullcontext()
    # One lock for all kernels of this installation and cache, since compiling one compiles others.
    return _LOCK.hold(__file__ + numba.config.CACHE_DIR, lambda: any(map(os.path.exists, files)))


def _write(file: Path, data: bytes) -> None:
    partial = file.with_suffix(f".{uuid.uuid4().hex}")
    try:
        partial.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(data)
        os.replace(partial, file)
    except OSError:  # A full disk costs the next run a compilation, and no more.
        with contextlib.suppress(OSError):
            partial.unlink()


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


@functools.cache
def _folders(source: str, chosen: str) -> list[Path]:
    """Numba's folders for the kernels of `source`, up to the first that can be written.

    Those before it are still read, so a read-only installation can come with its kernels.
    """
    if not os.path.exists(source):
        return []
    locators = [caching.UserProvidedCacheLocator] if chosen else []
    folders = []
    for locator in (*locators, caching.InTreeCacheLocator, caching.UserWideCacheLocator):
        folders.append(Path(locator(kernel, source).get_cache_path()).absolute())
        if _writable(folders[-1]):
            break
    return folders


@functools.cache
def _writable(folder: Path) -> bool:
    """Whether `folder` can be written or made, without trying."""
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)

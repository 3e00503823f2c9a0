import importlib.util
import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from dlr_mpi.kernels import compile
from tests.launch import ROOT

SOURCE = """
from dlr_mpi.kernels.compile import kernel

@kernel
def double(x):
    return 2 * x
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "twice.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)

    def load():
        spec = importlib.util.find_spec("twice")
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module.double

    return load


def test_versions_compiled_apart_are_each_found_again(load):
    first, second = load(), load()
    assert (first(2), second(0.25)) == (4, 0.5)
    third = load()
    assert (third(0.25), third(2)) == (0.5, 4)
    assert sum(third.stats.cache_hits.values()) == 2


def test_a_damaged_cache_file_is_compiled_anew(load, tmp_path):
    load()(np.int64(2))
    (file,) = tmp_path.glob("cache/*/*.nbc")
    file.write_bytes(file.read_bytes()[:100])
    again = load()
    assert again(2) == 4
    assert not again.stats.cache_hits


def python(folder, program, **variables):
    """Start `program` in `folder`, with a cache of its own."""
    own = {"PYTHONPATH": str(ROOT), "PYTHONDONTWRITEBYTECODE": "1", "NUMBA_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-c", program]
    return subprocess.Popen(
        command, cwd=folder, env=os.environ | own | variables, stdout=subprocess.PIPE, text=True
    )


def printed(process):
    with process:
        text = process.communicate(timeout=120)[0]
    assert process.returncode == 0
    return text.split()


CALLER = """
import callee
from callee import TABLE
from dlr_mpi.kernels.compile import kernel

@kernel
def total(x):
    return callee.scaled(x) + callee.SHIFT + TABLE[1500] + callee.helper(x)
"""
CALLEE = """
import numba, numpy as np
from numba.extending import register_jitable
SCALE, SHIFT, TABLE = 2, 30, np.zeros(3000)
TABLE[1500] = 400
scaled = numba.njit(lambda x: SCALE * x + 5000)
helper = register_jitable(lambda x: 60000)
"""


@pytest.mark.slow
def test_a_change_to_anything_that_is_compiled_in_is_seen(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "caller.py").write_text(CALLER)

    def total(old="", new=""):
        (tmp_path / "callee.py").write_text(CALLEE.replace(old, new))
        importlib.invalidate_caches()
        function = importlib.import_module("caller").total
        result = function(1), len(function.stats.cache_hits)
        del sys.modules["caller"], sys.modules["callee"]
        return result

    assert [total(), total()] == [(65432, 0), (65432, 1)]
    for old, new in [
        ("= 2,", "= 3,"),
        (" 30,", " 31,"),
        ("400", "401"),
        ("5000", "5001"),
        ("60000", "60001"),
    ]:
        assert total(old, new) == (65433, 0)


CLOSURES = """
import numba
from dlr_mpi.kernels.calls import address, caller
from dlr_mpi.kernels.compile import kernel

SIGNATURE = numba.int64(numba.int64)
call = caller(SIGNATURE)

def times(factor):
    return kernel(lambda x: factor * x, signature=SIGNATURE)

def at_one(*factors):
    functions = [times(factor) for factor in factors]
    print(*(numba.njit(lambda at: call(at, (1,)))(address(f, SIGNATURE)) for f in functions))
"""


@pytest.mark.slow
def test_closures_cached_by_different_runs_keep_their_own_code(tmp_path):
    (tmp_path / "closures.py").write_text(CLOSURES)
    for factors in ("2", "3", "2, 3"):
        assert printed(python(tmp_path, f"import closures; closures.at_one({factors})")) == factors.split(
            ", "
        )


@pytest.mark.slow
def test_one_process_compiles_and_a_warm_start_writes_nothing(tmp_path):
    (tmp_path / "twice.py").write_text(SOURCE)
    program = """
import os, sys, numba
writes = []
def note(event, arguments):
    if event in ("os.mkdir", "tempfile.mkstemp") or event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR):
        writes.append(arguments)
sys.addaudithook(note)
from twice import double
print(double(2), len(double.stats.cache_misses), bool(writes))
"""
    together = [python(tmp_path, program) for _ in range(3)]
    assert sorted(map(printed, together)) == [["4", "0", "False"]] * 2 + [["4", "1", "True"]]


def test_a_cache_that_cannot_be_written_is_still_read(load, tmp_path, monkeypatch):
    load()(2)
    monkeypatch.setattr(compile, "_writable", lambda folder: False)
    compile._folders.cache_clear()
    again = load()
    assert again(2) == 4
    assert again.stats.cache_hits


@pytest.mark.skipif(sys.platform != "linux", reason="the lock is Linux's")
def test_the_wait_for_the_lock_ends(tmp_path):
    name, holder = str(tmp_path), compile._NodeLock()
    with holder.hold(name, lambda: False), holder.hold(name, lambda: False):
        impatient = compile._NodeLock(patience=0.1)
        with impatient.hold(name, lambda: False):
            assert (holder._held, impatient._held) == (True, False)
    with pytest.raises(ZeroDivisionError), holder.hold(name, lambda: False):
        raise ZeroDivisionError
    with impatient.hold(name, lambda: False):
        assert impatient._held


def test_machine_code_is_made_once_and_again_if_its_file_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    versions = iter([b"first", b"for another processor", b"anew"])

    def code(target):
        return compile.cached(printed, target, lambda: next(versions))

    assert [code("one"), code("other"), code("one")] == [b"first", b"for another processor", b"first"]
    for file in tmp_path.glob("*/*.nbc"):
        file.write_bytes(file.read_bytes()[:-1])
    assert code("one") == b"anew"

import importlib.util

import numba
import numpy as np
import pytest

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

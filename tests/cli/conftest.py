import pytest

from dlr_mpi.cli import main

JOB = """\
[model]
name = "sadr"

[solver]
rank = 5
particles = 200
t_end = 0.05
dt = 1e-3
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working folder that holds small.toml."""
    (tmp_path / "small.toml").write_text(JOB)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def cli(folder, capsys):
    """Call the command line in this process, check its status, and return what it printed."""

    def call(*arguments, status=0):
        actual = main(arguments)
        printed = capsys.readouterr()
        assert actual == status, printed.err
        return printed

    return call

"""A complex run, through its file, plots and export, and through all that goes on from it."""

import csv

import h5py
import numpy as np
import pytest

import dlr_mpi as dlr
from dlr_mpi.results.export import export
from dlr_mpi.results.plot import plot

N, RATE = 8, -0.5 + 2j
WAVE = np.exp(2j * np.pi * np.arange(N) / N)
MODEL = {
    "dim": N,
    "drift": lambda t, z, p: RATE * z + 0.1 * p[0],
    "noise": dlr.Additive(0.3 * WAVE[:, None]),
    "initial": WAVE,
    "observables": {"last": lambda t, z, p: z[-1].imag},
    "parameters": lambda random: random.normal(1),
    "fields": {"a": 7, "b": 1},
}


def simulation(t_end=0.4, **settings):
    return dlr.Simulation(dlr.SDE(**MODEL), rank=3, particles=50, t_end=t_end, dt=0.1, **settings)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    sim, path = simulation(), tmp_path_factory.mktemp("complex") / "run.h5"
    sim.run(dlr.Output(path, every=0.2, paths=2))
    return sim, path, sim.U.T @ sim.Y


def test_the_file_holds_the_ensemble(saved):
    sim, path, Z = saved
    np.testing.assert_allclose(sim.replay([1, 4]), Z[:, [1, 4]], atol=0.05)
    with dlr.open(path) as result:
        np.testing.assert_allclose(result.samples(), Z)
        np.testing.assert_allclose(result.paths()[-1], Z[:, :2])
        np.testing.assert_allclose(result.to_xarray()["mean"][-1], Z.mean(axis=1))
        np.testing.assert_allclose(result.variance[-1], Z.var(axis=1))
        np.testing.assert_allclose(result.covariance(), np.cov(Z, ddof=0), atol=1e-14)
        np.testing.assert_allclose(result.quantile(0.5), np.median(Z.real, 1) + 1j * np.median(Z.imag, 1))
        assert result.fields["b"] == slice(7, 8)
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 3


def test_a_damaged_imaginary_part_is_noticed(saved, tmp_path):
    (path := tmp_path / "damaged.h5").write_bytes(saved[1].read_bytes())
    with h5py.File(path, "r+") as file:
        file["U"][-1, 0, 1] = file["U"][-1, 0, 1].conj()
    with dlr.open(path) as result, pytest.raises(dlr.InputError, match="damaged"):
        result.samples()


def test_export_and_plot_show_both_parts(saved, tmp_path):
    _, path, Z = saved
    with export(path, tmp_path / "run.csv", quantiles=[0.5]).open() as stream:
        last = {row["quantity"]: row["value"] for row in csv.DictReader(stream) if row["field"] == "b"}
    found = [float(last[name]) for name in ("mean_real", "mean_imag", "variance", "quantile_imag")]
    np.testing.assert_allclose(found, [Z[7].real.mean(), Z[7].imag.mean(), Z[7].var(), np.median(Z[7].imag)])
    text = export(path, tmp_path / "run.xdmf", quantiles=[0.5]).read_text()
    assert text.count('"a_mean_imag"') == text.count('"a_quantile_0.5_imag"') == 3
    assert b"Field a, imaginary part" in plot(path, tmp_path / "run.svg", only=["a"]).read_bytes()


def test_a_resume_equals_an_untouched_run(saved, tmp_path):
    output = dlr.Output(tmp_path / "run.h5", every=0.2)
    for _ in simulation().steps(output):
        break
    for _ in range(2):  # The second finds the run finished.
        sim = simulation()
        sim.run(output, resume=True)
        np.testing.assert_allclose(sim.U.T @ sim.Y, saved[2], atol=1e-13)
        np.testing.assert_allclose(sim.mean(), saved[2].mean(axis=1))
        np.testing.assert_allclose(sim.variance(), saved[2].var(axis=1))


def test_a_run_goes_on_from_it(saved):
    for start in saved[:2]:
        later = simulation(t_end=0.5, start=start)
        np.testing.assert_allclose(later.U.T @ later.Y, saved[2], atol=1e-12)
    real = dlr.SDE(2 * N, None, None, np.zeros(2 * N))
    with pytest.raises(dlr.InputError, match="holds complex states"):
        dlr.Simulation(real, rank=3, particles=50, t_end=1, dt=0.1, start=saved[1])


def test_a_study_equals_that_of_the_real_equation(tmp_path):
    A, errors = np.diag(RATE * WAVE), []
    real = np.block([[A.real, -A.imag], [A.imag, A.real]]), np.r_[WAVE.real, WAVE.imag]
    for matrix, start in ((A, WAVE), real):
        sde = dlr.SDE(len(start), dlr.Linear(matrix), dlr.Additive(np.c_[start, matrix @ start]), start)
        solver, path = {"rank": 3, "t_end": 0.3, "dt": 0.1}, tmp_path / f"{len(start)}.h5"
        dlr.Study(sde, solver, vary="particles", values=[10, 20], runs=2, reference={"particles": 100}).run(
            path
        )
        with dlr.open(path) as study:
            errors.append(study.error_sup)
    assert errors[0].min() > 0
    np.testing.assert_allclose(*errors, rtol=1e-6)


def test_an_estimate_holds_the_exact_mean():
    answer = dlr.estimate(dlr.SDE(**MODEL), "last", atol=0.03, t_end=0.4, dt=0.05)
    assert answer.met and answer.low < (np.exp(0.4 * RATE) * WAVE[-1]).imag < answer.high

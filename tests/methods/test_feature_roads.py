"""Each feature of an equation against the transcription, by every road that a function can take."""

import numpy as np
import pytest

import dlr_mpi as dlr
from tests import features, transcription
from tests.harness import assert_close, ensemble, final, on_paths, warnings_in
from tests.transcription import brownian_increments, rms, spread

DIM, PARTICLES = 6, 130
UNEVEN = np.array([0, 0.02, 0.04, 0.05, 0.08, 0.11, 0.12])
each_feature = pytest.mark.parametrize("name", features.CASES)


@pytest.fixture(params=["traced", "tiles", pytest.param("compiled", marks=pytest.mark.slow)])
def road(request, monkeypatch):
    """Options for the model and for the solver."""
    monkeypatch.setattr("dlr_mpi.lowering.functions._ENTRIES_AN_OPERATION", 0)  # however small the run
    marks = {"mark": features.compiled} if request.param == "compiled" else {}
    return marks, {"trace": request.param != "tiles"}


@each_feature
def test_full_rank_is_the_full_order_scheme(name, road):
    sde, plain, X = features.build(name, DIM, PARTICLES, **road[0])
    dW = brownian_increments(UNEVEN, plain.m, PARTICLES)
    sim = on_paths(sde, UNEVEN, dW, rank=DIM, **road[1])
    truth = transcription.full_order(plain, X, UNEVEN, dW)
    assert_close(final(sim), truth)
    assert sim.error() < 1e-10 * rms(truth)
    assert_close(sim.replay([77, 3, 3]), truth[:, [77, 3, 3]])
    if road == ({}, {"trace": True}):
        assert ": traced" in sim.explain() and "tiles" not in sim.explain()


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in features.CASES if name != "fields"])
@pytest.mark.parametrize(("scheme", "beta"), [("ps-sde", 0.0), ("ps-em", 0.3), ("em", 0.3)])
def test_a_lower_rank_is_the_low_rank_scheme(name, scheme, beta, road):
    sde, plain, X = features.build(name, DIM, PARTICLES, **road[0])
    dW = brownian_increments(UNEVEN, plain.m, PARTICLES)
    sim = on_paths(sde, UNEVEN, dW, rank=3, scheme=scheme, beta=beta, **road[1])
    assert_close(final(sim), transcription.low_rank(plain, X, 3, UNEVEN, dW, scheme=scheme, beta=beta), 1e-9)


@pytest.mark.slow
@each_feature
@pytest.mark.parametrize("trace", [True, False])
def test_an_adaptive_rank_meets_its_tolerance_in_each_field(name, trace, caplog):
    sde, plain, X = features.build(name, 128, 4000)
    times = np.linspace(0, 0.5, 26)
    dW = brownian_increments(times, plain.m, 4000)
    sim = on_paths(sde, times, dW, rank=dlr.Adaptive(1e-2, 30), trace=trace)
    found, truth = final(sim), transcription.full_order(plain, X, times, dW)
    for part in np.split(np.arange(128), len(sde.fields or "x")):
        assert rms(found[part] - truth[part]) < 1e-2 * spread(truth[part])
    assert sim.error() == pytest.approx(rms(found - truth), rel=0.6)
    assert len(sim.U) < 20
    assert warnings_in(caplog) == []
    if trace:
        assert ": traced" in sim.explain() and "in full" not in sim.explain()


@pytest.mark.slow
@each_feature
def test_a_resumed_run_is_the_same_to_the_last_bit(name, tmp_path):
    sde, *_ = features.build(name, 128, 2000)
    whole, first, second = (
        dlr.Simulation(sde, rank=dlr.Adaptive(1e-2, 20), particles=2000, t_end=0.24, dt=0.02)
        for _ in range(3)
    )
    output = dlr.Output(tmp_path / "run.h5")
    for t in first.steps(output):
        if t > 0.13:
            break
    second.run(output, resume=True)
    np.testing.assert_array_equal(ensemble(second), final(whole))
    assert (second.error(), second.step_error()) == (whole.error(), whole.step_error())


@pytest.mark.slow
@each_feature
@pytest.mark.parametrize(
    ("vary", "values", "reference"),
    [("rank", [2, DIM], {"full": True}), ("particles", [40, 100], {"particles": PARTICLES})],
)
def test_a_study_at_full_rank_finds_no_error(name, vary, values, reference, road, tmp_path):
    sde, _, X = features.build(name, DIM, PARTICLES, **road[0])
    solver = {"rank": DIM, "particles": PARTICLES, "t_end": 0.1, "dt": 0.02, **road[1]}
    variants = {"plain": {}} | ({"low": {"rank": 2}} if vary == "particles" else {})
    study = dlr.Study(sde, solver, vary=vary, values=values, runs=1, reference=reference, variants=variants)
    study.run(tmp_path / "study.h5")
    with dlr.open(tmp_path / "study.h5") as result:
        errors = np.reshape(result.error_sup, (len(variants), 2)) / spread(X)
    assert errors[0, 1] < 1e-9
    assert 1e-3 < errors[-1, 0] < 0.5

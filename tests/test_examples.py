"""Each example runs without a warning, and prints what an independent answer or its tolerance allows."""

import logging
import re
import runpy

import numpy as np
import pytest
import scipy.linalg

import dlr_mpi as dlr
from tests.launch import ROOT

pytestmark = pytest.mark.slow


def example(name, **options):
    return runpy.run_path(str(ROOT / "examples" / name), **options)


@pytest.fixture
def printed_by(tmp_path, monkeypatch, capsys, caplog):
    def run(name, **smaller):
        monkeypatch.chdir(tmp_path)
        if smaller:
            example(name)["main"](**smaller)
        else:
            example(name, run_name="__main__")
        assert [record.message for record in caplog.records if record.levelno >= logging.WARNING] == []
        return [float(number) for number in re.findall(r"\d+\.\d+", capsys.readouterr().out)]

    return run


def test_ornstein_uhlenbeck_matches_its_closed_form(printed_by):
    mean_percent, covariance_percent = printed_by("ornstein_uhlenbeck.py")
    assert mean_percent < 0.6
    assert covariance_percent < 2


def test_the_baskets_price_is_that_of_full_order_well_within_its_standard_error(printed_by):
    price, stderr, full_order = printed_by("basket.py")
    assert 0 < stderr < 0.02 * price
    assert abs(price - full_order) < 0.05 * stderr


@pytest.mark.parametrize("name", ["pendulums.py", "heat_fem.py"])
def test_the_low_rank_error_is_under_a_hundredth(printed_by, name):
    assert printed_by(name)[-1] < 1


def test_the_wave_keeps_its_intensity(printed_by):
    intensity, _, error_percent = printed_by("ginzburg_landau.py", particles=200, t_end=0.3)
    assert intensity == pytest.approx(1 - (2 * np.pi / 20) ** 2, abs=0.01) and error_percent < 1


def test_the_strings_energy_grows_by_the_work_of_the_noise(printed_by):
    energy, stderr, exact = printed_by("vibrating_string.py", particles=2000)
    assert abs(energy - exact) < 3 * stderr < 0.03 * exact


def test_each_species_of_the_pattern_meets_the_tolerance(printed_by):
    percents = printed_by("pattern.py", particles=200, side=12)
    assert len(percents) == 2 and max(percents) < 3


def test_the_wells_peak_is_that_of_the_same_ground_without_noise(printed_by):
    probability, stderr, error_percent = printed_by("groundwater.py", particles=400, dt=0.0025)
    assert error_percent < 1 and 0 < stderr < probability
    with dlr.open("groundwater.h5") as result:
        peaks, p = result.observables["peak"].values(), result.parameters(slice(20))
    assert probability == pytest.approx((peaks > 0.9).mean(), abs=1e-4)

    faces, times = (np.arange(256) + 0.5) / 256, np.arange(1, 201) / 200
    ground = 0.3 * np.exp(0.5 * np.cos(np.pi * np.outer(faces, range(8))) / np.arange(1, 9) @ p)
    for peak, conductivity in zip(peaks, ground.T, strict=False):
        c = conductivity * 256**2 / 200
        bands, head, highest = np.array([-c[:-1], 1 + c[:-1] + c[1:], -c[1:]]), np.zeros(255), 0
        for t in times:
            head = scipy.linalg.solve_banded((1, 1), bands, head + 3 * np.sin(np.pi * t) ** 2 / 200)
            highest = max(highest, head[76])
        assert peak == pytest.approx(highest, abs=0.06)  # the noise moves it by about 0.015

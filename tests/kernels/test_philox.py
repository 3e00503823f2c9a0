import hashlib

import numba
import numpy as np
import pytest
from scipy import stats

from dlr_mpi.equation.brownian import Brownian, Random
from dlr_mpi.kernels import philox
from dlr_mpi.kernels.flow import Index, Vector
from dlr_mpi.kernels.native import Routine

WORD = 2**32 - 1
# Philox4x32-10's known answers, as published with Random123: counter, key, output.
KNOWN = [
    ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
    ((WORD,) * 4, (WORD,) * 2, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
    (
        (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
        (0xA4093822, 0x299F31D0),
        (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
    ),
]


def plain_philox(counter, key):
    (a, b, c, d), (k0, k1) = counter, key
    for _ in range(10):
        first, second = 0xD2511F53 * a, 0xCD9E8D57 * c
        a, b, c, d = second >> 32 ^ b ^ k0, second & WORD, first >> 32 ^ d ^ k1, first & WORD
        k0, k1 = (k0 + 0x9E3779B9) & WORD, (k1 + 0xBB67AE85) & WORD
    return a, b, c, d


def uniforms_of(words):
    return [(((high << 32 | low) >> 12) + 0.5) / 2**52 for high, low in (words[:2], words[2:])]


def signed(low, high):
    return int(np.uint64(high << 32 | low).view(np.int64))


def documented_pair(purpose, seed, stream, particle, draw, pair):
    digest = hashlib.sha256(f"{purpose}:{seed}:{stream}".encode()).digest()
    key = [int.from_bytes(digest[at : at + 4], "little") for at in (0, 4)]
    return uniforms_of(plain_philox((particle & WORD, particle >> 32, draw, pair), key))


def documented_normal(purpose, seed, stream, particle, draw, row):
    u, v = documented_pair(purpose, seed, stream, particle, draw, row // 2)
    return np.sqrt(-2 * np.log(u)) * (np.sin if row % 2 else np.cos)(2 * np.pi * v)


def increments(m, particles, step=0, seed=0, stream=0, dt=1.0):
    out = np.empty((m, len(particles)))
    Brownian(seed, stream).fill(out, step, dt, particles)
    return out


@Routine
def drawn(out: Vector, particle: Index, key: Index, step: Index, pair: Index):
    for i, uniform in enumerate(philox._draw(particle.splat(1), key, step, pair)):
        out.at(i).store(uniform)


_drawn = drawn.in_kernels
draw = numba.njit(lambda *arguments: _drawn(arguments))


@pytest.mark.parametrize(("counter", "key", "expected"), KNOWN)
def test_known_answers(counter, key, expected):
    assert plain_philox(counter, key) == expected
    pairs = np.empty(2)
    draw(pairs, signed(*counter[:2]), signed(*key), *counter[2:])
    assert pairs.tolist() == uniforms_of(expected)


@pytest.mark.parametrize("particles", [range(37), range(2**32 - 9, 2**32 + 20), (3, 70, 2**40)])
def test_increments_follow_the_documented_mapping(particles):
    expected = [[0.5 * documented_normal("noise", 3, 9, p, 41, row) for p in particles] for row in range(5)]
    np.testing.assert_allclose(increments(5, particles, 41, 3, 9, 0.25), expected, rtol=0, atol=5e-15)


def test_initial_draws_follow_the_documented_mapping():
    random, particles = Random(3, 9, range(5, 25)), range(5, 25)
    normal = [[documented_normal("initial", 3, 9, p, 0, row) for p in particles] for row in range(3)]
    uniform = [
        [documented_pair("initial", 3, 9, p, 1, row // 2)[row % 2] for p in particles] for row in range(3)
    ]
    np.testing.assert_allclose(random.normal(3), normal, rtol=0, atol=1e-14)
    assert random.uniform(3).tolist() == uniform


def test_a_particles_bits_do_not_depend_on_its_tile_or_on_m():
    whole = increments(6, range(1500))
    for m, part in [(6, slice(3, 4)), (5, slice(17, 1100))]:
        assert np.array_equal(increments(m, range(1500)[part]), whole[:m, part])
    assert np.array_equal(increments(1, tuple(range(2, 1500, 2))), whole[:1, 2::2])


@pytest.fixture(scope="module")
def many():
    return increments(5, range(2_000_000))


@pytest.mark.slow
def test_distribution(many):
    for row in many:
        assert stats.kstest(row[:300_000], "norm").pvalue > 1e-3
    assert stats.kstest(Random(0, 0, range(100_000)).uniform(3).ravel(), "uniform").pvalue > 1e-3
    for power, mean, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)]:
        assert abs(np.prod([many] * power, axis=0).mean() - mean) < 4 * np.sqrt(variance / many.size)


@pytest.mark.parametrize("edge", [-4.5, -4, -3, 3, 4, 4.5])
def test_tails(many, edge):
    beyond = int((many > edge).sum() if edge > 0 else (many < edge).sum())
    assert stats.binomtest(beyond, many.size, stats.norm.sf(abs(edge))).pvalue > 1e-3


N = range(200_000)
OTHERS = {
    "next particle": lambda: increments(1, range(1, 200_001))[0],
    "particle 2^32 on": lambda: increments(1, range(2**32, 2**32 + 200_000))[0],
    "next step": lambda: increments(1, N, step=1)[0],
    "same pair": lambda: increments(2, N)[1],
    "next pair": lambda: increments(3, N)[2],
    "next seed": lambda: increments(1, N, seed=1)[0],
    "next stream": lambda: increments(1, N, stream=1)[0],
    "initial normal": lambda: Random(0, 0, N).normal(1)[0],
    "initial uniform": lambda: stats.norm.ppf(Random(0, 0, N).uniform(1)[0]),
}


def assert_independent(a, b):
    for f in (np.positive, np.square):
        assert abs(np.corrcoef(f(a), f(b))[0, 1]) < 4 / np.sqrt(len(a))
    cells = np.histogram2d(stats.norm.cdf(a), stats.norm.cdf(b), 16, [[0, 1], [0, 1]])[0]
    assert stats.chisquare(cells.ravel()).pvalue > 1e-3


@pytest.mark.parametrize("other", OTHERS)
def test_independence(other):
    assert_independent(increments(1, N)[0], OTHERS[other]())


def test_each_initial_draw_is_fresh():
    random = Random(0, 0, N)
    assert_independent(random.normal(1)[0], random.normal(1)[0])

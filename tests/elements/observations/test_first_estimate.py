"""The parts of tracking that work on a pair of frames alone, against closed forms."""

import known_flows
import numpy as np
import pytest
from scipy import ndimage
from scipy.interpolate import NdBSpline

from thermoflow.elements.observations.correlation.confidence import MOST_DOUBTFUL, assess
from thermoflow.elements.observations.correlation.rewinding import rewound
from thermoflow.elements.observations.correlation.search import correlate
from thermoflow.elements.observations.correlation.stream import (
    COMPONENTS,
    SplineAxis,
    StreamSamples,
    solve_stencils,
)
from thermoflow.elements.observations.spline import spline_derivatives

SIDE = 128


def smooth_noise(width, seed=0):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(SIDE, SIDE)), width)
    return noise / noise.std()


@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_splines_are_scipys(order):
    random = np.random.default_rng(0)
    coefficients, points = random.random((9, 14)), 1 + random.random((5000, 2)) * [6, 11]
    points[:2] = [1, 1], [7, 12]
    spline = NdBSpline(tuple(np.arange(-2.0, n + 2) for n in coefficients.shape), coefficients, 3)
    expected = np.array([spline(points, nu=(order - k, k)) for k in range(order + 1)])
    assert np.abs(spline_derivatives(coefficients, points.T, order) - expected).max() < 1e-12


@pytest.mark.parametrize("shape", [(30, 50), (50, 30)])
def test_a_stream_function_holds_a_cubic_flow_exactly(shape):
    axes = [SplineAxis(count, 2, 7.0) for count in shape]
    samples = StreamSamples(axes, [np.arange(-2.0, count + 2) for count in shape])
    y, x = np.meshgrid(*samples.points, indexing="ij")
    moves = np.array([2 * x**2 * y + 500, 900 - 2 * x * y**2]) / 1e4
    masses = [samples.stencil(np.ones_like(x), orders, orders) for _, orders in COMPONENTS]
    found = samples.displacement(solve_stencils(masses, samples.load(moves)))
    assert np.abs(found - moves).max() < 1e-7


def test_a_vortex_in_a_stream_is_rewound_upstream():
    y, x = np.indices((SIDE, SIDE)) - SIDE / 2

    def flow(centre):
        turning = 0.1 * np.exp(-((x - centre) ** 2 + y**2) / 300)
        return np.array([2 - turning * y, turning * (x - centre)])

    change = np.abs(flow(-1) - flow(0)).max()
    assert np.abs(rewound(flow(0)) - flow(-1)).max() < 0.1 * change


@pytest.mark.parametrize(("width", "noise"), [(1, 0.5), (6, 0.05)], ids=["fine", "smooth"])
def test_windows_find_a_long_shift_and_continue_it_over_blank_and_hidden_places(width, noise):
    first = smooth_noise(width)
    first[:, 90:] *= np.exp(-np.arange(SIDE - 90) / 2)
    pair = np.array([first, ndimage.shift(first, (-6.5, 13.25), mode="nearest")])
    pair += 0.2 * noise * np.random.default_rng(1).normal(size=pair.shape)
    pair[:, 40:60, 30:50] = np.nan
    error = np.hypot(*(correlate(*pair) - np.reshape([13.25, -6.5], (2, 1, 1))))
    assert np.median(error) < 0.4


def test_confidence_is_the_correlation_of_what_both_frames_show():
    shared, seen = smooth_noise(1), np.indices((SIDE, SIDE))[0] < 100
    first, second = (shared + 0.5 * smooth_noise(1, seed) for seed in (1, 2))
    judged = assess(first, 0.5 * second + 3, seen)
    assert judged.confidence[seen].mean() == pytest.approx(1 / (1 + 0.5**2), abs=0.03)
    assert not judged.confidence[~seen].any() and judged.doubtful_share == 0


def test_a_frame_narrower_than_a_window_shows_the_shift_that_is_left():
    first, seen = smooth_noise(2)[:27], np.ones((27, SIDE), bool)
    assert assess(first, first, seen).confidence.min() > 0.99
    assert assess(first, np.roll(first, 2, axis=1), seen).confidence.mean() < 0.4


def test_places_that_do_not_match_are_in_doubt():
    first, seen = known_flows.texture((SIDE, SIDE), 0)[:SIDE, :SIDE], np.ones((SIDE, SIDE), bool)
    partly = first.copy()
    partly[:, 64:] = first.T[:, 64:]
    judged = assess(first, partly, seen)
    assert judged.confidence[:, :40].min() > 0.9 and judged.confidence[:, 90:].mean() < 0.2
    assert judged.doubtful_share == pytest.approx(0.5, abs=0.15)
    # A smooth texture still correlates well when it is shifted by three pixels.
    smooth = smooth_noise(4)
    assert assess(smooth, np.roll(smooth, 3, axis=1), seen).doubtful_share > MOST_DOUBTFUL

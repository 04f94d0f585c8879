"""Each detector of settling, on made-up input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from stoichjax.runtime import float64
from stoichjax.solve.settle import audit, escapes, pools, windows
from stoichjax.solve.settle.capture import stability
from stoichjax.solve.settle.leap import extrapolate, fading
from stoichjax.solve.settle.measure import Period
from stoichjax.solve.settle.totals import Totals, within_levels
from stoichjax.solve.settle.windows import Recurrence, Window

YES, NO, ONE = np.ones(1, bool), np.bool_(False), np.ones(1)


@pytest.fixture(autouse=True)
def wide():
    with float64():
        yield


@jax.jit
def gathered(peaks, stretches):
    """The last two windows of 384 peaks, and the search for a return."""
    zero, none = jnp.zeros(()), jnp.int32(0)

    def add(window, part):
        return jax.lax.scan(lambda w, peak: (w.with_peak(*peak), None), window, (peaks[part, None], stretches[part]))[0]

    def compare(recurrence, peak):
        return recurrence.with_peak(*peak[:2], ONE, peak[2]), None

    each = peaks[:, None], stretches, jnp.arange(384, dtype=jnp.int32)
    recurrence = jax.lax.scan(compare, Recurrence(peaks[:1], none, zero, none, none), each)[0]
    window, previous = (Window.empty(peaks[:1], jnp.int32(length)) for length in (256, 128))
    return add(window, slice(128, None)), add(previous, slice(128)), recurrence


def logistic_map(r):
    x = [0.3]
    for _ in range(883):
        x.append(r * x[-1] * (1 - x[-1]))
    x = np.array(x[500:])
    return x, np.log(np.abs(r * (1 - 2 * x)))


LAPS = np.arange(384)
ORBITS = {
    "chaos": logistic_map(3.9),
    "cycle": logistic_map(3.55),
    "torus": (np.sin(LAPS * 2**0.5), 0 * LAPS + 0.0),
    "damped": (np.sin(LAPS * 2**0.5) * 0.99**LAPS, 0 * LAPS - 0.01),
    "drifting chaos": (logistic_map(3.9)[0] + LAPS, logistic_map(3.9)[1]),
}


@pytest.mark.parametrize("name", ORBITS)
def test_each_motion_sets_off_its_own_detector_alone(name):
    window, previous, recurrence = seen = gathered(*ORBITS[name])
    assert windows.is_chaotic(*seen, YES) == (name == "chaos")
    assert windows.has_stretched(*seen) == name.endswith("chaos")
    assert windows.is_on_torus(*seen, ONE, last_try=~NO) == (name == "torus")
    assert windows.may_repeat(window, recurrence) == (not name.endswith("chaos"))
    assert (recurrence.period == 8 and recurrence.returns > 1) == (name == "cycle")
    assert (windows.trend(window, previous)[0] > windows.TREND) == (name == "drifting chaos")


@pytest.mark.parametrize(("depths", "slows"), [(100 * 1.3 ** np.arange(8), True), (900 - 100 / np.arange(1, 9), False)])
def test_ever_deeper_comebacks_are_heteroclinic_and_a_deep_cycle_is_not(depths, slows):
    zero, none = jnp.zeros(()), jnp.int32(0)
    record = escapes.Depths(zero, zero, none)
    for depth in depths:
        record = record.with_peak(depth)
    assert escapes.is_slowing_down(record, escapes.Comebacks(zero, zero, none, ONE, NO), jnp.bool_(False)) == slows


@pytest.mark.parametrize("rise", [0.0, 1.0])
def test_a_few_jumps_in_depth_suffice_and_rising_peaks_tell_growth_from_them(rise):
    zero, none = jnp.zeros(()), jnp.int32(0)
    record = escapes.Comebacks(zero, zero, none, ONE, NO)
    for k, depth in enumerate([300, 300, 900, 900, 2700, 2700]):
        record = record.with_depth(zero + depth, ONE + rise * k, YES)
    assert escapes.is_slowing_down(escapes.Depths(zero, zero, none), record, jnp.bool_(False))
    assert record.widening == (rise > 0)


def test_a_state_grows_if_its_record_rises_with_each_doubling_of_time():
    heights = escapes.Heights(jnp.zeros(()), jnp.full(2, -np.inf), jnp.zeros(2, jnp.int32))
    for t in np.geomspace(1, 1e4, 50):
        heights = heights.at_time(t, jnp.log(jnp.array([t**0.5, 1 - np.exp(-t)])))
    assert escapes.keeps_rising(heights).tolist() == [True, False]
    assert escapes.has_escaped(jnp.array([240.0, 240.0]), jnp.array([True, False])).tolist() == [True, False]


def test_an_empty_pool_is_forgotten_and_a_species_in_its_trough_is_not():
    deep, high = jnp.array([-900.0, -900.0, -1.0]), jnp.zeros(3)
    slope = jnp.array([[0, 300, 0], [0, 1, 0], [0, 0.1, 0.0]])
    assert pools.is_forgotten(deep, deep, high, slope).tolist() == [True, False, False]


def test_a_density_that_is_tiny_but_still_falls_is_not_at_rest():
    x = 1e-73  # x' = -x^2, whose rate per head and its slope in the logarithm are both -x
    assert not audit.is_at_rest(jnp.array([-x]), jnp.array([[-x]]), ~YES)
    assert audit.is_at_rest(jnp.array([1e-12 * x]), jnp.array([[-x]]), ~YES)
    assert audit.is_at_rest(jnp.array([-1.0]), jnp.array([[0.0]]), YES)


def test_a_pool_that_only_rounding_feeds_is_told_from_a_small_one():
    for slope, rounding in ((2 / 1e-16, True), (2 / 1e-6, False)):  # the inflow is the square of a difference
        assert audit.is_rounding(jnp.array([[-0.05, 0], [slope, -1]])).tolist() == [False, rounding]


def test_what_is_topped_up_does_not_collapse_with_its_face():
    before = jnp.array([1e-9, 2, 0])
    assert audit.has_collapsed(jnp.array([1e-26, 2, 0]), before).tolist() == [True, False, True]


def test_two_runs_are_one_orbit_if_their_means_and_maxima_agree():
    lap = Period(*[jnp.ones(2)] * 9)
    other = lap._replace(mean=jnp.array([1, 1.01]))
    assert audit.is_same_orbit(lap, other, 1 + 0 * lap.mean, jnp.array([True, False]))
    assert not audit.is_same_orbit(lap, other, 1 + 0 * lap.mean, jnp.array([True, True]))


@pytest.mark.parametrize(("real", "verdict"), [(-1e-3, (True, False)), (0, (True, True)), (1e-3, (False, False))])
def test_stability_is_the_sign_of_the_real_parts(real, verdict):
    assert tuple(map(bool, stability(jnp.array([[real, -1.0], [1.0, real]]), True))) == verdict


def test_a_leap_is_newtons_step_at_a_stable_cycle_and_leads_away_from_an_unstable_one():
    stable, unstable = (extrapolate(jnp.array([[slope]]), 1e-3 * ONE, 0.5) for slope in (0.99, 1.01))
    assert stable.arrives and stable.move[0] == pytest.approx(0.1)
    assert not unstable.arrives and 0.1 < unstable.move[0] <= 0.5


def test_a_declining_species_fades_only_once_nothing_feels_it():
    residual, declining = jnp.array([0, -0.1]), jnp.array([False, True])
    for felt, own, gone in ((1e-12, 1.0, True), (1e-3, 1.0, False), (1e-12, 0.9, False)):
        assert fading(jnp.array([[0.5, felt], [0.3, own]]), residual, declining).tolist() == [False, gone]


def test_a_move_within_the_levels_changes_no_total():
    weights, state = jnp.array([[1, 2, 0, 1], [0, 1, 1e6, 0], [0, 0, 0, 0.0]]), jnp.array([1, 2, 3e-6, 4])
    totals = Totals(weights, weights @ state)
    normals, offsets = totals.normals(state, state)
    np.testing.assert_allclose(weights @ (state * within_levels(normals, jnp.ones(4))), 0, atol=1e-12)
    assert not offsets.any() and totals.drift(state, 1.1 * state) == pytest.approx(0.1 / 2.1)

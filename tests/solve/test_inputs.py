"""Inputs with jumps, and inputs that only events read."""

import numpy as np
import pytest

import stoichjax as sj
from stoichjax.models.forcing import require_period
from stoichjax.models.schedule import check_span

DOSED = '[states]\nx = 1\n[equations]\nx = "{}"\n[inputs]\ndose = {{ times = [1, 2, 3], values = [1, 10, 100] }}\n'
DOSED += '[[events]]\n{}\nset = {{ x = "x + dose" }}\n[[events]]\nat = [0.5, 4]\nset = {{ x = "2 * x" }}\n'


@pytest.mark.parametrize(("rest", "t_end", "area"), [("", 5, 3), (", repeat = 5", 12, 7.25)])
def test_a_time_that_stands_twice_is_a_jump(toml, rest, t_end, area):
    table = f"u = {{ times = [0, 1, 1, 3, 3, 5], values = [0, 0, 1, 2, 0, 0]{rest} }}"
    run = sj.simulate(toml(f'[states]\ny = 0\n[equations]\ny = "u"\n[inputs]\n{table}'), times=[1, 2, 3, t_end])
    np.testing.assert_allclose(run.y, [0, 1.25, 3, area], atol=1e-9)
    assert run.u.values[:3].tolist() == [1, 1.5, 0]


def test_a_time_cannot_stand_three_times():
    with pytest.raises(sj.InputError, match="1 three times"):
        sj.Input([0, 1, 1, 1], [0, 1, 2, 3])


def test_an_input_that_only_events_read_needs_values_at_those_alone(toml):
    run = sj.simulate(toml(DOSED.format(0, "at = [1, 2, 3]")), times=[0, 1.5, 3.5, 5])
    np.testing.assert_allclose(run.x, [1, 3, 113, 226], rtol=1e-12)
    np.testing.assert_array_equal(run.dose, [np.nan, 5.5, np.nan, np.nan])


@pytest.mark.parametrize(
    ("rate", "times", "needed"),
    [("0", "every = 1", 4), ("0", "every = 1\nfirst = 0", 0), ("0", "at = [2, 3.5]", 3.5), ("dose", "at = [2]", 0)],
)
def test_a_value_that_is_needed_and_missing_is_still_refused(toml, rate, times, needed):
    with pytest.raises(sj.InputError, match=f"needs t = {needed}\\."):
        check_span(toml(DOSED.format(rate, times)), 0, 5)


def test_listed_doses_are_over_in_the_long_run(toml):
    weekly = '[[events]]\nevery = 7\nset = { x = "x / 2" }\n'
    require_period(toml(DOSED.format(0, "at = [1, 2, 3]") + weekly))
    with pytest.raises(sj.InputError, match="input dose, with values only from t = 1 to 3"):
        require_period(toml(DOSED.format(0, "every = 1") + weekly))


def test_a_class_is_seen_to_read_an_input_in_its_events_alone():
    class Dosed(sj.Model):
        states = {"x": 1.0}
        inputs = {"dose": sj.Input([1, 3], [1, 100])}

        def rhs(self, t, state):
            return (-state[0],)

        def events(self):
            dose = self.inputs["dose"]
            return [sj.Event(every=1, set=lambda t, state: {"x": state[0] + dose(t)})]

    check_span(Dosed(), 0, 4)
    with pytest.raises(sj.InputError, match="needs t = 4"):
        check_span(Dosed(), 0, 4.5)

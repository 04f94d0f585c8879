import functools
import subprocess
import sys

import jax
import numpy as np
import pytest
from known import Seasonal, lemming_rates
from scipy.integrate import solve_ivp

import stoichjax as sj
from stoichjax.solve.jacobian import written_out
from stoichjax.solve.stepper import rosenbrock

LEMMING = sj.model("lemming")


@pytest.mark.parametrize("solver", ["auto", "dopri8", "rodas5p"])
def test_a_trough_of_1e_22_is_followed_accurately(solver):
    times = np.linspace(0, 120, 601)
    run = sj.simulate(LEMMING.replace(b=0.713, P=0.5), times=times, options=sj.Options(solver=solver))
    start, tight = np.log([10, 0.01]), {"rtol": 1e-13, "atol": 1e-13}
    known = solve_ivp(lemming_rates, (0, 120), start, "DOP853", times, args=(0.713, 0.5), **tight).y
    assert 0 < run.y.min() < 1e-21
    np.testing.assert_allclose([run.x, run.y], np.exp(known), rtol=1e-5)


def test_a_zero_start_stays_zero():
    run = sj.simulate(LEMMING, 400, init={"y": 0})
    capacity = 0.2 / 0.00057
    assert (run.y == 0).all()
    np.testing.assert_allclose(run.x, capacity / (1 + (capacity / 10 - 1) * np.exp(-2 * run.t)), rtol=1e-8)
    run = sj.simulate(LEMMING, 60, init={"x": 0})
    assert (run.x == 0).all()
    np.testing.assert_allclose(run.y, 0.01 * np.exp(-6.4 * run.t), rtol=1e-9)  # down to 1e-169
    assert not run.quality.isnull().any()


def test_a_zero_start_with_inflow_rises():
    run = sj.simulate(Seasonal(swing=0), 10)
    np.testing.assert_allclose(run.x, 20 * -np.expm1(-0.05 * run.t), rtol=1e-8)


def test_output_times_may_be_empty_in_span_repeated_unsorted_or_nearly_equal():
    assert sj.simulate(LEMMING, 0).x.values.tolist() == [10]
    times = [2.5, 0, 1, 1, 2.5, np.nextafter(2.5, 0), 1e-300]
    run, plain = sj.simulate(LEMMING, times=times), sj.simulate(LEMMING, times=[0, 1, 2.5, 3])
    assert run.t.values.tolist() == times
    np.testing.assert_allclose(run.y, plain.y.values[[2, 0, 1, 1, 2, 2, 0]], rtol=1e-8)


@pytest.mark.parametrize("t_end", [0.1 + 0.2, 1 / 3, 1e-9, 7.000000000000001, 1e3 + 1e-10])
def test_a_run_reaches_its_end(t_end):
    assert np.isfinite(sj.simulate(LEMMING, t_end).y[-1])


def test_the_users_jax_settings_neither_matter_nor_change():
    expected = sj.simulate(LEMMING, 5)
    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"), jax.debug_nans(True):
        run = sj.simulate(LEMMING, 5)
        assert jax.numpy.zeros(1).dtype == np.float32
    assert run.x.dtype == np.float64
    assert run.identical(expected)


def test_results_carry_units_and_provenance():
    run = sj.simulate(LEMMING.replace(b=0.5), 1, init={"x": 3})
    assert (run.t.units, run.x.units, run.Q.units) == ("yr", "kg C/ha", "g P/g C")
    assert '"b": 0.5' in run.parameters and '"x": 3.0' in run.start and run.stoichjax_version == sj.__version__
    assert sj.labels(run.limitation).values.tolist() == np.where(run.Q < 0.06, "quality", "quantity").tolist()


def test_a_spent_budget_names_the_setting():
    with pytest.raises(sj.NoAnswerError, match="max_steps"):
        sj.simulate(LEMMING, 1e7, options=sj.Options(solver="dopri8"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "t_end"),
        ({"t_end": -1}, "negative"),
        ({"t_end": np.nan}, "finite"),
        ({"t_end": 1, "times": [2]}, "past t_end"),
        ({"t_end": 1, "init": {"y": 4}}, "theta y < P"),
        ({"t_end": 1, "init": {"x": -1}}, "negative"),
        ({"t_end": 1, "init": {"Y": 1}}, "Did you mean 'y'"),
        ({"t_end": 1, "samples": 10**9}, "10,000,000"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(sj.InputError, match=message):
        sj.simulate(LEMMING, **arguments)


def test_the_stiff_solver_has_order_five_with_time_in_the_equation():
    def error(h):
        with jax.enable_x64(True):
            one = jax.numpy.float64(1)

            def rates(t, z):
                return (-t * z[0] ** 2,)

            shifter = functools.partial(written_out, rates, np.ones((1, 1), bool))
            end, *_ = rosenbrock.step(rates, one, (one,), h, shifter)
        return abs(float(end[0]) - 2 / (1 + (1 + h) ** 2))

    assert np.log2(error(0.04) / error(0.02)) == pytest.approx(6, abs=0.4)


def test_help_does_not_load_jax():
    code = "import sys\nfrom stoichjax.cli.main import main\ntry: main(['sweep', '--help'])\nexcept SystemExit: pass\n"
    code += "assert not {'jax', 'numpy', 'matplotlib'} & set(sys.modules)"
    assert "--vary" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout

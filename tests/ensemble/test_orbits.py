"""Orbit diagrams, against closed forms and SciPy."""

import io
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from laboratory.comparison import load
from scipy.integrate import solve_ivp

import stoichjax as sj
from stoichjax.ensemble.orbits import fill_for

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
MAP, CHAIN = EXAMPLES / "logistic-map.toml", EXAMPLES / "food-chain.toml"
# A circle of radius sqrt(m + 1) that attracts beside a point at rest, and a second oscillator that makes it a torus.
RINGS = """
signed = ["x", "y", "u", "v"]
[states]
x = 2
y = 0
u = 0
v = 0
[parameters]
m = 3
w = 1
[define]
r2 = "x^2 + y^2"
pull = "(r2 - 0.25) * (m + 1 - r2) / (1 + r2^2)"
double = "x * y + 0.3 * x"
tent = "1 - abs(x - 0.3)"
both = "x + u"
[equations]
x = "pull * x - y"
y = "pull * y + x"
u = "(1 - u^2 - v^2) * u - w * v"
v = "(1 - u^2 - v^2) * v + w * u"
"""


def points(diagram, name, value, kind=None):
    (of, *_), chosen = json.loads(diagram.attrs["of"]), diagram[name] == value
    return np.sort(diagram[of].values[(chosen if kind is None else chosen & (diagram.kind == kind)).values])


@given(st.floats(3.01, 3.44))
def test_a_difference_equation_has_its_two_cycle_and_the_exponent_of_that(r):
    diagram, root = sj.orbit_diagram(sj.model(MAP), {"r": [r]}), math.sqrt((r - 3) * (r + 1))
    assert points(diagram, "r", r, "period") == pytest.approx([(r + 1 - root) / (2 * r), (r + 1 + root) / (2 * r)])
    assert diagram.lyapunov.values == pytest.approx(math.log(abs(4 + 2 * r - r * r)) / 2, rel=2e-3)


def test_the_command_goes_through_the_doublings_into_chaos(cli):
    second, third = 1 + math.sqrt(6), 1 + math.sqrt(8)
    values = [0.5, 2.99, 3.01, second - 0.005, second + 0.005, third - 0.002, third + 0.002, 4]
    found = cli(f"orbits --peaks 90 --vary r={','.join(map(repr, values))}", MAP)
    rows = pd.read_csv(io.StringIO(found.out))
    assert (found.status, found.err, list(rows.columns[:3])) == (0, "", ["r", "kind", "x"])
    assert rows.groupby("r").size().tolist() == [1, 1, 2, 2, 4, 90, 3, 90] and set(rows.kind) == {"period"}
    assert rows.x[0] == 0 and rows.x[1] == pytest.approx(1 - 1 / 2.99)
    chaos = rows[rows.r == 4]
    assert set(chaos.reason) == {"chaos"} and chaos.lyapunov.iloc[0] == pytest.approx(math.log(2), rel=1e-3)
    np.testing.assert_allclose(chaos.x[1:], (4 * chaos.x * (1 - chaos.x))[:-1], atol=1e-12)


def test_a_saved_diagram_is_drawn_again_and_into_ones_own_axes(cli):
    from matplotlib.figure import Figure

    assert cli("orbits --vary r=2.8:3.5:8 --out a.nc", MAP).out.endswith("at 8 values of r\n")
    assert cli("plot a.nc --dpi 60").status == 0 and Path("a.png").exists()
    axes = Figure().subplots(2)
    sj.plot.orbit_diagram(sj.load("a.nc"), ax=axes)
    assert sum(len(line.get_xdata()) for line in axes[0].lines) == sj.load("a.nc").sizes["row"]
    assert "Lyapunov" in axes[1].get_ylabel()


def test_the_stored_formats_open():
    formats = Path(__file__).parents[1] / "data" / "formats"
    assert points(sj.load(formats / "orbits-1.nc"), "r", 3.2, "period") == pytest.approx([0.51304451, 0.79945549])
    stored = sj.load(formats / "evolution-1.nc")
    assert (stored.kind == "branching").all() and stored.curvature.values == pytest.approx([3, 0.5625])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "runs along one parameter"),
        ("--vary b1=2,3 --vary d2=0.01,0.02", "runs along one parameter"),
        ("--vary b1=2,3 --of f3", "Unknown quantity 'f3'"),
        ("--vary b1=2,3 --peaks 0", "peaks must be a whole number"),
        ("--vary b1=2,3 --starts 1", "probes must be a whole number"),
        ("--vary b1=2:3:1000000", "past the limit"),
        ("--vary b1=2,3 --out a.zarr", ".csv"),
    ],
)
def test_bad_input(cli, flags, message):
    found = cli(f"orbits {flags}", CHAIN)
    assert found.status == 2 and message in found.err


@pytest.mark.slow
def test_the_peaks_of_a_food_chain_are_scipys_and_fill_what_a_diagram_lacks():
    import xarray as xr

    def rates(t, state):
        x, y, z = state
        f1, f2 = 5 * x / (1 + 2.35 * x), 0.1 * y / (1 + 2 * y)
        return x * (1 - x) - f1 * y, f1 * y - f2 * z - 0.4 * y, f2 * z - 0.01 * z

    run = solve_ivp(
        rates, (0, 6000), (0.8, 0.2, 8), "DOP853", events=lambda t, x: rates(t, x)[2], rtol=1e-11, atol=1e-13
    )
    diagram = sj.orbit_diagram(sj.model(CHAIN), {"b1": [2.0, 2.35, 3.0]}, "z")
    assert points(diagram, "b1", 2.35) == pytest.approx(np.sort(run.y_events[0][-4:, 2]), rel=1e-6)
    assert points(diagram, "b1", 2.35, "min").max() < points(diagram, "b1", 2.35, "max").min()
    assert points(diagram, "b1", 2.0) == pytest.approx([13.75, 13.75])
    assert len(points(diagram, "b1", 3.0, "max")) == 100 and (diagram.lyapunov[diagram.b1 == 3.0] > 0.004).all()

    columns = {"b1": [2, 2.97, 2.9, 3], "branch": [0, 0, 1, 1], "stable": [True, True, False, False]}
    table = xr.Dataset({name: ("row", values) for name, values in columns.items()}, attrs={"vary": '{"b1": [2, 3]}'})
    fill = fill_for(sj.model(CHAIN), table, None, None)
    assert 2.97 < fill.b1.min() < 2.975 and all(np.isfinite(fill[name]).sum() > 100 for name in "xyz")


@pytest.mark.slow
def test_derived_quantities_corners_several_attractors_and_a_torus():
    model, names = load(RINGS), ["x", "double", "tent", "r2", "both"]
    diagram = sj.labels(sj.orbit_diagram(model, {"m": [3.0]}, names)).to_dataframe()
    angle = np.linspace(0, 2 * np.pi, 1_000_001)
    double = 2 * np.sin(2 * angle) + 0.6 * np.cos(angle)
    turning = double[1:-1][np.diff(np.sign(np.diff(double))) != 0]
    assert sorted(diagram.double.dropna()) == pytest.approx(sorted(turning), rel=1e-6)
    assert sorted(diagram.tent.dropna()) == pytest.approx([-1.3, -0.7, 1, 1], abs=2e-5)
    assert diagram.r2.dropna().tolist() == pytest.approx([4, 4], rel=1e-5)

    torus = sj.orbit_diagram(model, {"w": [(math.sqrt(5) - 1) / 2]}, names, init={"u": 1})
    assert (torus.reason == "torus").all() and (torus.lyapunov == 0).all()
    assert 2.99 < torus.both.max() <= 3 + 1e-5 and len(np.unique(torus.both.round(4))) > 100

    rings = load(
        RINGS.replace('"(1 - u^2 - v^2) * u - w * v"', '"-u"').replace('"(1 - u^2 - v^2) * v + w * u"', '"-v"')
    )
    several = sj.orbit_diagram(rings, {"m": [3.0]}, "x", starts=64, init={"x": 0.3})
    assert points(several, "m", 3.0) == pytest.approx([-2, 0, 0, 2], abs=1e-5) and set(several.attractor.values) == {
        0,
        1,
    }

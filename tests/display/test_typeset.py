import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.cbook import is_math_text
from matplotlib.colors import to_rgba_array
from matplotlib.mathtext import MathTextParser

from stoichjax.display import typeset
from stoichjax.plot import colours


@pytest.mark.parametrize(
    ("name", "math", "plain"),
    [
        ("theta", "$θ$", "θ"),
        ("N_T", "$N_{T}$", "N_T"),
        ("Q_min", r"$Q_{\mathrm{min}}$", "Q_min"),
        ("Vmax", r"$V_{\mathrm{max}}$", "V_max"),
        ("c_hat", r"$\hat{c}$", "c\u0302"),
        ("beta_1_2", "$β_{1,2}$", "β₁,₂"),
        ("muA", "$μ_{A}$", "μ_A"),
        ("y1", "$y_{1}$", "y₁"),
        ("DOC", "DOC", "DOC"),
        ("pH", "pH", "pH"),
        ("pike", "pike", "pike"),
        ("growth_rate", "growth rate", "growth rate"),
    ],
)
def test_symbols(name, math, plain):
    assert (typeset.symbol(name), typeset.symbol(name, math=False)) == (math, plain)


@pytest.mark.parametrize(
    ("written", "shown"),
    [
        ("ug P/L", "µg P L⁻¹"),
        ("1/day", "day⁻¹"),
        ("mg P/mg C/day", "mg P (mg C)⁻¹ day⁻¹"),
        ("1/(R1 time)", "R1⁻¹ time⁻¹"),
        ("umol/m^2/s", "µmol m⁻² s⁻¹"),
        ("g m-2 d-1", "g m⁻² d⁻¹"),
        ("ind/m3", "ind m⁻³"),
        ("(mg/L)/day", "(mg/L)/day"),
        ("10^6 cells/mL", "10⁶ cells mL⁻¹"),
        ("m^0.5", "m^0.5"),
        ("units", "units"),
    ],
)
def test_units(written, shown):
    assert typeset.units(written, math=False) == shown


def test_a_label_sets_a_symbol_and_nothing_else():
    assert typeset.phrase(r"Quota $\theta_{Z}$, $5 or $\frac{1}$") == r"Quota $θ_{Z}$, \$5 or \$\frac{1}\$"


@given(st.lists(st.sampled_from([*"$\\_^{} /(1x\n", "theta", "$x$", r"\frac", "_hat", "-1"]), max_size=9).map("".join))
def test_no_text_of_a_users_troubles_the_typesetter(text):
    label = f"{typeset.phrase(text)}{typeset.symbol(text)}, {typeset.symbol('x')} ({typeset.units(text)})"
    for line in typeset.wrapped(label, 12).splitlines():
        if is_math_text(line):
            MathTextParser("path").parse(line)


# Machado, Oliveira and Fernandes (2009), at full severity, on linear RGB.
SIGHT = {
    "usual": np.eye(3),
    "protanopia": [[0.152286, 1.052583, -0.204868], [0.114503, 0.786281, 0.099216], [-0.003882, -0.048116, 1.051998]],
    "deuteranopia": [[0.367322, 0.860646, -0.227968], [0.280085, 0.672501, 0.047413], [-0.01182, 0.04294, 0.968881]],
}
TO_XYZ = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])
INFEASIBLE = colours.OUTCOMES["infeasible"]
MUTED = [*colours.LOSSES["equilibrium"], *colours.LOSSES["cycle"]]


def lab(palette, sight):
    rgb = to_rgba_array(palette)[:, :3]
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    xyz = (linear @ np.transpose(SIGHT[sight])).clip(0, 1) @ TO_XYZ.T / TO_XYZ.sum(axis=1)
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116).T
    return np.column_stack([116 * y - 16, 500 * (x - y), 200 * (y - z)])


@pytest.mark.parametrize("sight", SIGHT)
@pytest.mark.parametrize(
    "palette",
    [
        [*dict.fromkeys(colours.OUTCOMES.values()), *MUTED],
        [*colours.LIMITATIONS.values(), MUTED[0]],
        [*(colours.tint(hue, colours.BACKGROUND) for hue in [*colours.LIMITATIONS.values()][:3]), INFEASIBLE],
        [*(colours.tint(hue, colours.BACKGROUND) for hue in colours.SIDES[:3]), INFEASIBLE],
        colours.ATTRACTORS,
        colours.STATES[:4],
    ],
)
def test_colours_that_meet_stay_apart_for_colour_blind_readers(palette, sight):
    for (one, a), (other, b) in itertools.combinations(zip(palette, lab(palette, sight)), 2):
        assert np.linalg.norm(a - b) > 10, (one, other)


def test_losses_are_muted():
    chroma = lambda palette: np.hypot(*lab(palette, "usual")[:, 1:].T)  # noqa: E731
    assert chroma(MUTED).max() < 0.6 * chroma([colours.OUTCOMES["cycle"], colours.OUTCOMES["equilibrium"]]).min()

"""Models in TOML files."""

import json
import random
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import stoichjax as sj
from stoichjax.models.forcing import check_forcing, is_autonomous
from stoichjax.models.inspect import start_names, start_of
from stoichjax.models.registry import from_record, record_of
from stoichjax.models.structure import structure_of
from stoichjax.results import record_in

pytestmark = pytest.mark.usefixtures("in_float64")
EXAMPLES = Path(__file__).parents[3] / "docs" / "examples"
GRAZER, SEASONAL = ((EXAMPLES / f"{name}.toml").read_text() for name in ("grazer", "seasonal"))


def small(rate="-k * x", top="", more="", states="x = 1", parameters="k = 2"):
    return f'{top}\n[states]\n{states}\n[parameters]\n{parameters}\n[equations]\nx = "{rate}"\n{more}'


@pytest.mark.parametrize("kind", ["exact", "smooth", "su"])
def test_text_has_the_rates_and_kinks_of_the_catalogue_model(load, kind):
    own, lke = load(SEASONAL, swing=0, K=1.5, minimum=kind), sj.model("lke", minimum=kind)
    state = np.geomspace(0.01, 5, 50), np.linspace(0.8, 0.01, 50)
    assert_allclose(own.rhs(3.0, state), lke.rhs(3.0, state), rtol=1e-12)
    assert structure_of(own).switches == structure_of(lke).switches


def test_text_is_no_more_work_than_a_class(load):
    def operations(model):
        return jax.jit(lambda m, x: m.rhs(0.0, x)).lower(model, (1.0, 1.0)).compile().cost_analysis()["flops"]

    # One more product, since the file writes e f y - d y for the class's (e f - d) y.
    assert operations(load(GRAZER)) <= operations(sj.model("rosenzweig-macarthur")) + 1


def test_the_food_chain():
    rates = sj.model(str(EXAMPLES / "food-chain.toml")).rhs(0.0, (1.0, 0.5, 2.0))
    assert_allclose(rates, (-0.625, 0.625 - 0.05 - 0.2, 0.05 - 0.02))


def test_a_forced_signed_model_is_simulated_and_recorded(load):
    text = small(
        "v",
        'signed = ["x", "v"]\ntime_unit = "s"\nforcing_period = "2 * pi / k"',
        'v = "push - 0.2 * v - x^3"\n[define]\npush = { formula = "cos(k * t)", units = "N" }',
        states='x = { start = -1, units = "m" }\nv = 0',
    )
    model = load(text, k=1.5)
    run = sj.simulate(model, 10, samples=21)

    def duffing(t, u):
        return u[1], np.cos(1.5 * t) - 0.2 * u[1] - u[0] ** 3

    expected = solve_ivp(duffing, (0, 10), (-1, 0), "DOP853", run.t.values, rtol=1e-12, atol=1e-12).y
    assert_allclose([run.x, run.v], expected, atol=1e-8)
    assert_allclose(run.push, np.cos(1.5 * run.t), atol=1e-14)
    assert [run[name].attrs["units"] for name in ("t", "x", "push")] == ["s", "m", "N"]
    assert run.attrs["model_text"] == text
    assert from_record(record_in(run)) == model
    with pytest.raises(sj.InputError, match="autonomous"):
        sj.equilibria(model)


def test_the_same_text_is_the_same_class(load):
    assert type(load(GRAZER, K=2)) is type(sj.model(EXAMPLES / "grazer.toml"))
    assert type(load(GRAZER.replace("- d * y", "- 2 * d * y"))) is not type(load(GRAZER))


def test_definitions_in_any_order_are_evaluated_once_and_only_if_needed(load):
    chain = "\n".join(f'a{i} = "a{i + 1} + a{i + 1}"' for i in range(60))
    model = load(small("a0", more=f'[define]\nshown = "max(t, x)"\n{chain}\na60 = "abs(x - k)"'))
    assert model.rhs(0.0, (1.0,)) == (2.0**60,)
    assert structure_of(model).switches == 1 and is_autonomous(model)
    assert list(model.derived(0.0, (1.0,)))[:2] == ["shown", "a0"]


NAMES = "lambda name e I gamma pi θ µ cls min exp states rhs replace source stiff text None period mro x0 lambda_"


def test_any_sensible_name_is_a_parameter(load):
    names = NAMES.split()
    declared = "\n".join(f'"{name}" = 1' for name in names)
    model = load(small(" + ".join(names) + " + min(x, 9)", parameters=declared))
    changed = model.replace(**{name: 2.0**i for i, name in enumerate(names)})
    assert jax.jit(lambda m: m.rhs(0.0, (1.0,)))(changed) == (2.0 ** len(names),)
    assert (list(model.parameters), model.name, changed.gamma) == (names, "own", 16)
    assert from_record(json.loads(json.dumps(record_of(changed)))) == changed
    assert start_names(model) == {"x_0": "x"}


def test_states_take_such_names_too_and_equations_any_order(load):
    model = load('[states]\nlambda = 1\n"µ" = 2\nname = 3\n[equations]\nname = 7\n"µ" = "lambda"\nlambda = "μ * name"')
    assert model.rhs(0.0, start_of(model)) == (6, 1, 7)


def test_domain_invariants_and_signs(load):
    text = small(top='domain = ["0.5 < x <= k"]\nstiff = true', more='[invariants]\nH = "k * x"')
    model = load(text.replace("k = 2", 'k = { value = 2, sign = "positive" }'))
    assert model.stiff and model.invariants(start_of(model, {"x": 2})) == {"H": 4}
    for x in (0.5, 2.1):
        with pytest.raises(sj.InputError, match="needs 0.5 < x <= k"):
            start_of(model, {"x": x})
    with pytest.raises(sj.InputError, match="must be positive"):
        model.replace(k=0)


def test_a_forcing_period_must_be_that_of_the_equations(load):
    assert load(SEASONAL, year=10).forcing_period() == 10
    fixed = SEASONAL.replace('forcing_period = "year"', "forcing_period = 365")
    check_forcing(load(fixed))
    with pytest.raises(sj.InputError, match="do not repeat"):
        check_forcing(load(fixed, year=360))


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_files_from_any_editor(load, encoding, end):
    text = f"# µg\n{GRAZER}"
    assert load(text.replace("\n", end).encode(encoding)) == load(text)


def test_no_break_spaces(load):
    assert load(GRAZER.replace(" ", "\xa0")) == load(GRAZER)


def test_a_legacy_code_page_loads_with_a_warning(load):
    with pytest.warns(sj.StoichWarning, match="Windows-1252"):
        assert load(f"# µg\n{GRAZER}".encode("cp1252")) == load(f"# µg\n{GRAZER}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no states"),
        (b"\x89PNG\0\0", "not text"),
        (small("-K * x"), "own.toml.*equation for x.*symbol 'K'. Did you mean 'k'"),
        (small(more='[define]\nf = "g"'), "definition of f.*symbol 'g'"),
        (small(more='[define]\nf = "g"\ng = "h"\nh = "f"'), "circle: f uses g uses h uses f"),
        (small(more='[define]\nf = "f"'), "circle"),
        (small(more='[define]\nk = "1"'), "again in"),
        (small(more='[define]\noutcome = "1"'), "cannot be called outcome"),
        (small(more='y = "1"'), "Unknown state 'y'"),
        (small(more='signed = ["x"]'), "Move signed to the top"),
        (small(more='time_unit = "day"'), "Move time_unit to the top"),
        (small(more="[params]"), "Did you mean 'parameters'"),
        (small(more='[invariants]\nH = "x * t"'), "cannot depend on t"),
        (small(states="x = 1\ny = 1"), "y has no equation"),
        (small(states="x = -1"), "signed"),
        (small(states="x = nan"), "finite"),
        (small(states="x = true"), "one number"),
        (small(states="x = 0,5"), "line 3.*x = 0,5"),
        (small(states="x = { start = 1, unit = 'g' }"), "Did you mean 'units'"),
        (small(states="x = { units = 'g' }"), "needs a start"),
        (small(states="x = 1\nperiod = 1", more="period = 0"), "cannot be called period"),
        (small(parameters='k = "1/3"'), "formulas go in"),
        (small(parameters="k = 1\nt = 1"), "t is the time"),
        (small(parameters="k = 1\nminimum = 1"), "cannot be called minimum"),
        (small(parameters="k = 1\nhalf-life = 1"), "not a name"),
        (small(parameters="k = 1\nθ = 1"), "straight quotes"),
        (small(parameters="k = { value = 1, sign = 'plus' }"), "Unknown sign"),
        (small(top='signed = ["z"]'), "Unknown state 'z'"),
        (small(top='signed = "x"'), "list of texts"),
        (small(top='watched = ["Q"]'), "Unknown definition"),
        (small(top='domain = ["x"]'), "Expected <"),
        (small(top='forcing_period = "f"', more='[define]\nf = "x"'), "cannot depend on x"),
        (small(top="format_version = 2"), "Upgrade"),
        (small(top=r'name = "a\nb"'), "one line"),
        (small(top="name = 3"), "text in quotes"),
        (small(top="a = " + "[\n" * 5000), "too deep"),
        (small(top="#" * 2001), "Line 1"),
        (small(top="#\n" * 50_000), "100 kB"),
        (small(states="\n".join(f"x{i} = 1" for i in range(65))), "at most 64"),
        (small('""' + "x +\n" * 5001 + 'x""'), "over 10,000"),
    ],
    ids=lambda given: str(given)[-24:],
)
def test_mistakes_are_named(load, text, message):
    with pytest.raises(sj.InputError, match=message):
        load(text)


def test_the_command_line_reads_a_file_or_says_why_not(cli):
    assert "x' = b * x * (1 - x / K) - f * y" in cli("models", EXAMPLES / "grazer.toml").out
    missing = cli("models missing.toml")
    assert missing.status == 2 and "missing.toml" in missing.err


def test_damaged_files_are_refused_or_are_whole_models():
    rng, accepted = random.Random(3), 0
    pieces = [*"[]{}=\"',.#\n\\()^-x0t\0é", "", "true", "nan", "[[states]]", "1979-05-27", "\n[define.f]\n", "9" * 400]
    for _ in range(1500):
        text = rng.choice([GRAZER, SEASONAL])
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(pieces) + text[at + rng.choice([0, 1, 1, 5]) :]
        try:
            model = from_record({"name": "damaged", "text": text, "parameters": {}, "switches": {}})
        except sj.InputError:
            continue
        assert np.shape(model.rhs(0.0, (0.5,) * len(model.states))) == (len(model.states),)
        accepted += 1
    assert 50 < accepted < 1000


@pytest.mark.parametrize(
    "link", ["({0} + {0}) / 2", *(pytest.param(f, marks=pytest.mark.slow) for f in ("min({0}, 9)", "1 - exp(-{0})"))]
)
def test_the_longest_chain_of_definitions_is_solved(tmp_path, link):
    links = "".join(f'd{i} = "{link.format(f"d{i - 1}")}"\n' for i in range(1, 499))
    (tmp_path / "chain.toml").write_text(f'[states]\nx = 1e-30\n[define]\nd0 = "x"\n{links}[equations]\nx = "d498"')
    assert float(sj.simulate(sj.model(tmp_path / "chain.toml"), times=[1]).x[0]) == pytest.approx(
        1e-30 * np.e, rel=1e-9, abs=0
    )

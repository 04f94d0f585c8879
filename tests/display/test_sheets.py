"""Models and results as `print` and a notebook show them."""

import dataclasses
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stoichjax as sj
from stoichjax.analysis.bifurcations.diagram import Bifurcation, Diagram, Multistable
from stoichjax.analysis.equilibria.equilibrium import Equilibrium, EquilibriumList
from stoichjax.display.formulas import formula
from stoichjax.display.sheet import Math, Sheet, Table

ROOT = Path(__file__).parents[2]
FORMULAS = st.recursive(
    st.sampled_from(["a", "b", "c", "2", "0.5"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", " - ", " * ", " / ", " * -"]), inner).map("".join),
        inner.map("({})".format),
        inner.map("({})^2".format),
        inner.map("(-{})".format),
    ),
    max_leaves=10,
)


def as_python(element):
    """What a reader makes of the typeset formula. A row groups nothing to the eye, so it adds no brackets."""
    parts = [as_python(child) for child in element]
    if element.tag in ("mfrac", "msup"):
        return f"(({parts[0]}){'/' if element.tag == 'mfrac' else '**'}({parts[1]}))"
    return "*" if element.tag == "mspace" else (element.text or "").replace("−", "-").replace("⋅", "*") + "".join(parts)


@given(FORMULAS)
def test_a_typeset_formula_reads_as_the_same_number(text):
    values = {"a": np.float64(1.37), "b": np.float64(0.71), "c": np.float64(2.93)}
    read = as_python(ElementTree.fromstring(formula(text).mathml))
    try:
        with np.errstate(all="raise"):
            expected = eval(text.replace("^", "**"), values)
    except ArithmeticError:
        return
    assert eval(read, values) == pytest.approx(expected)


@given(st.text(st.sampled_from("ab1.e_ ()[],'=<>&\"$\\+-*/^é"), max_size=20))
def test_any_text_is_typeset_as_sound_markup_or_left_as_it_is(text):
    shown = formula(text)
    assert shown == text or (shown.text == text and ElementTree.fromstring(shown.mathml).tag == "math")


def test_subscripts_and_sums_over_an_index_are_typeset():
    shown = formula("z[stage]' = sum(i, K[r, i]) * z[stage - 1]").mathml
    assert "".join(ElementTree.fromstring(shown).itertext()) == "dzstagedt=(∑iKr,i)zstage−1"
    assert shown.count("<msub>") == 3 and not isinstance(formula("a +* b"), Math)


def test_a_model_shows_its_equations_and_its_parameters_with_units():
    model = sj.model(ROOT / "docs" / "examples" / "transfers.toml", K=2.5)
    assert "x' = r * x * (1 - x / K)\nEvery T: x ← keep * x" in str(model)
    assert re.search(r"\nK +2.5  mg C L⁻¹  carrying capacity\n", str(model))
    assert model._repr_html_().count("<math") == 2 and "\n" not in repr(model)
    for name, each in sj.catalogue().items():
        assert "<math" in each._repr_html_() and str(each).startswith(name), name


def test_an_indexed_model_keeps_its_equations_at_any_size_and_stays_short():
    model = sj.model(ROOT / "docs" / "examples" / "column.toml", z=450)
    assert "of 1,800 rows are not shown" in str(model) and len(str(model).splitlines()) < 100
    assert (
        model._repr_html_().count("<math")
        == sj.model(ROOT / "docs" / "examples" / "column.toml")._repr_html_().count("<math")
        > 3
    )


def test_a_subclass_does_not_show_its_parents_equations():
    class Changed(sj.models.Lemming):
        def rhs(self, t, state):
            return state

    assert "x'" not in str(Changed()) and "total phosphorus" in str(Changed())


def test_a_users_words_stay_text(tmp_path):
    words = "<img src=x> $$x$$ \\\\(y\\\\) \\u001b[2J"
    (tmp_path / "m.toml").write_text(
        f'description = "{words}"\nequations.x = "-x"\n'
        f'states.x = {{ start = 1, meaning = "{words}", units = "{words}" }}'
    )
    model = sj.model(tmp_path / "m.toml")
    assert "<img" not in model._repr_html_() and not re.search(r"\$\$|\\\(", model._repr_html_())
    assert str(model).count("<img src=x> $$x$$") == 3 and "\x1b" not in str(model)


def test_a_long_or_wide_table_is_cut_short_and_says_so():
    sheet = Sheet("Large", [Table([f"B[{k}]" for k in range(2000)], np.ones((2000, 2000)))])
    for shown in (sheet.text(), sheet.html()):
        assert "B[1999]" in shown and "1,970 of 2,000 rows and 1,988 of 2,000 columns" in shown and len(shown) < 40_000


def test_equilibria_and_diagrams_print_as_tables():
    point = Equilibrium({"x": 1 / 3, "H": np.nan}, np.array([-1 + 2j, -1 - 2j]), True, "stable focus", {"H": 0.5})
    assert repr(point) == "stable focus at x = 0.333333, H_rate = 0.5; eigenvalues -1+2i, -1-2i"
    assert str(EquilibriumList([point])).split()[:8] == [
        "1",
        "equilibrium,",
        "1",
        "stable",
        "x",
        "H_rate",
        "kind",
        "eigenvalues",
    ]
    diagram = Diagram("K", [Bifurcation("hopf", 2 / 3, {"x": 1.0}, 6.0, "stable")], [Multistable(1, 2, 1, 1)], None)
    assert re.search(r"hopf +0.666667 +1 +6  stable\n\nSeveral attractors for K from 1 to 2", str(diagram))
    assert str(dataclasses.replace(diagram, points=[], multistable=[])) == "0 bifurcations along K"
    assert str(EquilibriumList()) == "No equilibrium"


@pytest.mark.slow
def test_computed_results_show_six_digits_in_print_and_in_html():
    model = sj.model("lemming")
    found = {
        "period 3.62337 yr, stable": sj.limit_cycle(model),
        "0.902288": sj.sensitivity(model),
        "unstable focus": sj.equilibria(model),
        "log-likelihood": sj.load_fit(ROOT / "tests" / "data" / "formats" / "synthetic-fit-3.json"),
    }
    for words, result in found.items():
        for shown in (str(result), result._repr_html_()):
            assert words in shown and not re.search(r"[1-9]\d{9}", shown)
        assert "<table" in result._repr_html_()

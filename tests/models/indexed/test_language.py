"""Indices in a model file and in a class: names, tables, counts, and what is refused."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from known_indexed import CHAIN, LIGHT, example, written

import stoichjax as sj
from stoichjax.models import methods
from stoichjax.models.inspect import start_of
from stoichjax.models.registry import from_record, record_of
from stoichjax.runtime import float64

WEB = """
[indices]
i = ["diatom", "green alga"]
j = "i"
r = ["N", "P", "Si"]
[states]
"B[i]" = 0.1
"B[green alga]" = 0.3
"R[r]" = [1, 2, 4]
[parameters]
"K[r, i]" = {K}
"A[i, j]" = [[1, 2], [3, 4]]
[equations]
"B[i]" = "{rate}"
"R[r]" = "0"
"""
K = np.array([[1, 0.9], [0.3, 1.1], [0.5, 0.7]])
A, B, R = np.array([[1, 2], [3, 4]]), np.array([0.1, 0.3]), np.array([1, 2, 4])


def web(folder, rate="0", table=str(K.tolist())):
    return written(folder, WEB.format(K=table, rate=rate))


def rates(model):
    with float64():
        return np.array(methods.rates(model, 0.0, start_of(model)))


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("sum(j, A[i, j] * B[j]) + 10 * sum(j, A[j, i] * B[j])", A @ B + 10 * B @ A),
        ("min(r, R[r] / K[r, i]) * max(r, K[r, i])", (R[:, None] / K).min(axis=0) * K.max(axis=0)),
        ("A[i, i] + prod(r, R[r]) + mean(i, B[i]) + i * count(r)", np.diag(A) + 8 + 0.2 + np.array([3, 6])),
        ("K[P, i] * B[green alga] + R[last - 1] + sum(j, if(j > i, B[j], 0))", K[1] * 0.3 + 2 + np.array([0.3, 0])),
    ],
)
def test_formulas_against_numpy(tmp_path, rate, expected):
    assert rates(web(tmp_path, rate))[:2] == pytest.approx(expected, rel=1e-14)


def test_elements_have_names(tmp_path):
    model = web(tmp_path).replace(**{"K[P, green alga]": 7, "K": 2, "K[N,i]": [5, 6]})
    assert list(model.states) == ["B[diatom]", "B[green_alga]", "R[N]", "R[P]", "R[Si]"]
    assert model.K.tolist() == [[5, 6], [2, 7], [2, 2]] and model.parameters["K[P,green_alga]"] == 7
    assert start_of(model, {"B0[diatom]": 3, "R": 0.5}) == (3, 0.3, 0.5, 0.5, 0.5)


@pytest.mark.parametrize(
    "content",
    [
        ",green alga,diatom\nSi,0.7,0.5\nN,0.9,1\nP,1.1,0.3\n",
        "species;N;P;Si\ndiatom;1;0,3;0,5\ngreen alga;0,9;1,1;0,7\n",
        "i,r,K\n"
        + "".join(
            f"{i},{r},{K[a, b]}\n"
            for a, r in enumerate(["N", "P", "Si"])
            for b, i in enumerate(["diatom", "green alga"])
        ),
    ],
)
def test_a_matrix_is_matched_by_label_and_stays_with_the_model(tmp_path, content):
    (tmp_path / "K.csv").write_text(content)
    model = web(tmp_path, table='{ file = "K.csv", units = "umol/L" }')
    (tmp_path / "K.csv").unlink()
    assert model.K.tolist() == from_record(record_of(model)).K.tolist() == K.tolist()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (",diatom,green alga\nN,1,2\nP,1,2\n", "no value for Si, diatom"),
        (",diatom,green alga\nN,1,2\nP,1,2\nSi,1,2\nFe,1,2\n", "no label of r"),
        (",diatom,green alga\nN,1,2\nP,1,2\nSi,1,2\nP,1,3\n", "repeats the labels"),
        (",diatom,blue\nN,1,2\nP,1,2\nSi,1,2\n", "no label of i"),
        (",a,b,c\nN,1,2,3\n", "do not match the labels"),
    ],
)
def test_a_table_with_other_labels_is_refused(tmp_path, content, message):
    (tmp_path / "K.csv").write_text(content)
    with pytest.raises(sj.InputError, match=message):
        web(tmp_path, table='{ file = "K.csv" }')


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("B[i + 1]", "past the end of i where that is green alga"),
        ("B[blue]", "Unknown label of i 'blue'"),
        ("K[i, r]", "i cannot stand for r"),
        ("K[N]", "is given 1 subscript"),
        ("B", "is given no subscript"),
        ("R[r]", "Nothing says which r is meant"),
        ("sum(B[i])", "takes an index first"),
        ("integral(r, R[r])", "needs an index that has a depth"),
        ("B(t - 1)", "chain of stages"),
    ],
)
def test_a_wrong_formula_is_named_when_the_file_is_read(tmp_path, rate, message):
    with pytest.raises(sj.InputError, match=rf"In the equation for B\[i\], .*{message}"):
        web(tmp_path, rate)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"z[1]" = "count(stage) / tau * (x - z[1])"', "", "past the end of stage where that is 1"),
        ('"z[stage]" = 0.9', '"z[stage]" = [1, 2]', r"shape \(10,\)"),
        ('"z[stage]" = 0.9', '"z[age]" = 1', "Unknown index 'age'"),
        ('"z[stage]" = "count(stage) / tau * (z[stage - 1] - z[stage])"', "", r"z\[2\] has no formula"),
        ("z[last]", "z[11]", "runs from 1 to 10"),
        ("stage = 10", "stage = 2000", "2,001 elements"),
        ("stage = 10", "stage = 1e12", "whole number from 1 to 2,000"),
        ("tau = 1", "tau = 1\nstage = 2", "again in"),
    ],
)
def test_a_wrong_declaration_is_refused(tmp_path, old, new, message):
    with pytest.raises(sj.InputError, match=message):
        written(tmp_path, CHAIN.replace(old, new))


def test_a_count_changes_and_is_kept_by_records_and_pickles(tmp_path):
    model = written(tmp_path, CHAIN, tau=3).replace(stage=100.0)
    for same in (model, from_record(record_of(model)), pickle.loads(pickle.dumps(model))):
        assert (len(same.states), same.tau, type(same)) == (101, 3, type(model))
    with pytest.raises(sj.InputError, match="differs along i"):
        example("competition", i=7)


def test_a_start_that_is_a_formula_follows_the_parameters_and_the_cells():
    assert start_of(example("competition", **{"S[P]": 3}))[-3:] == (6, 3, 14)
    assert start_of(example("chlorophyll", z=5))[5:] == pytest.approx(0.01 + 10 * np.linspace(0.1, 0.9, 5) ** 2)


class Light(sj.Model):
    indices = {"z": {"depth": "H", "cells": 100}}
    states = {"w[z]": 1e6}
    H: float = 100.0
    loss: jnp.ndarray = sj.parameter(0.01, index="z")

    def rhs(self, t, state):
        (w,), column = state, sj.column(self)
        light = 350 * jnp.exp(-0.2 * column.depths - 15e-12 * column.above(w))
        return ((0.04 * light / (30 + light) - self.loss) * w,)

    def transport(self, t, state):
        return {"w": {"diffusion": 3.6, "sinking": 0.04}}


def test_a_class_with_arrays_is_the_same_model(tmp_path):
    assert rates(Light().replace(z=30)) == pytest.approx(rates(written(tmp_path, LIGHT, z=30)), rel=1e-12)


def test_an_older_class_may_have_brackets_in_its_names_and_another_use_for_indices():
    class Older(sj.Model):
        states = {"x[0]": 2.0}
        indices: float = 3.0

        def rhs(self, t, state):
            return (-self.indices * state[0],)

    assert rates(Older()) == [-6] and start_of(Older(), {"x[0]": 1}) == (1,)

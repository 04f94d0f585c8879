"""The finite volumes of a water column, without a solver."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stoichjax as sj
from stoichjax.models import methods
from stoichjax.runtime import float64


def gain(values, **transport):
    class Tracer(sj.Model):
        indices = {"z": {"depth": 1.0, "cells": len(values)}}
        states = {"w[z]": 1.0}

        def rhs(self, t, state):
            return (0.0,)

        def transport(self, t, state):
            return {"w": transport}

    with float64():
        return np.array(methods.rates(Tracer(), 0.0, (values,))[0])


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_mass_is_conserved_and_nothing_leaves_an_empty_cell(seed):
    random = np.random.default_rng(seed)
    values = random.lognormal(0, 3, 30) * (random.random(30) < 0.6)
    mixing, speed = random.lognormal(-4, 3, 30) * (random.random(30) < 0.8), random.normal(size=30)
    found = gain(values, diffusion=mixing, sinking=speed)
    assert abs(found.sum()) <= 1e-13 * np.abs(found).sum()
    for ends in ({}, {"top": {"value": 2.0}, "bottom": "open"}, {"top": "open", "bottom": {"value": 2.0}}):
        assert gain(values, diffusion=mixing, sinking=speed, **ends)[values == 0].min() >= -1e-13 * np.abs(found).max()


@pytest.mark.parametrize("mixing", [0.0, 0.002, 0.1])
def test_it_is_of_second_order_also_without_mixing(mixing):
    def error(cells):
        z = (np.arange(cells) + 0.5) / cells
        w = np.exp(2 * z)
        exact = mixing * (2 + 4 * (1 + z)) * w - (1 + 2 * (z + 0.5)) * w
        found = gain(w, diffusion=mixing * (1 + z), sinking=z + 0.5)
        return np.abs(found - exact)[cells // 4 : -cells // 4].max()

    assert max(error(cells) * cells**2 for cells in (60, 960)) < 20


def test_the_ends_let_through_what_they_should():
    w = np.full(30, 2.0)
    assert gain(w, sinking=0.5, bottom="open").mean() == pytest.approx(-1)
    assert gain(w, sinking=0.5, top={"flux": 3.0}, bottom={"flux": -1.0}).mean() == pytest.approx(2)
    line = 1 + (np.arange(30) + 0.5) / 30
    assert gain(line, diffusion=0.3, top={"value": 1.0}, bottom={"value": 2.0}) == pytest.approx(0, abs=1e-11)

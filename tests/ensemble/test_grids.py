"""Grids, chunks, devices and refinement."""

import os
import subprocess
import sys
import threading
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import stoichjax as sj
from stoichjax.ensemble import job, lanes, refine, workers
from stoichjax.ensemble.grid import Grid
from stoichjax.kernel import compiled
from stoichjax.kernel.waiting import Cancelled
from stoichjax.runtime import float64
from stoichjax.solve.settle.audit import audit_row
from stoichjax.solve.settle.rounds import settings_for

LEMMING = sj.model("lemming")
PLANE = {"b": np.linspace(0.1, 0.713, 13), "P": np.linspace(0.1, 0.5, 11)}


@pytest.fixture(scope="module")
def whole():
    return sj.sweep(LEMMING, PLANE)


@given(st.lists(st.integers(1, 9), min_size=1, max_size=4), st.integers(1, 100))
def test_chunks_cover_each_cell_once(shape, most):
    grid, visits = Grid({str(k): np.arange(n) for k, n in enumerate(shape)}, True), np.zeros(shape)
    for chunk in grid.chunks(grid.chunk_shape(most)):
        visits[chunk] += 1
        assert len(grid.cells(chunk)["0"]) == visits[chunk].size <= most
    assert (visits == 1).all()


@pytest.mark.parametrize(("chunk_size", "threads"), [(7, 3), (1000, 1)])
def test_no_result_depends_on_chunks_or_threads(whole, chunk_size, threads):
    assert sj.sweep(LEMMING, PLANE, chunk_size=chunk_size, threads=threads).identical(whole)


def test_three_axes_with_a_start_equal_the_same_points(whole):
    cube = sj.sweep(LEMMING, {"x0": [10, 300], **PLANE})
    assert cube.period.dims == ("x0", "b", "P")
    np.testing.assert_array_equal(cube.period[0], whole.period)
    assert (cube.outcome[1] != whole.outcome).any()


@pytest.mark.parametrize("engine", ["kernel", "vmap"])
@pytest.mark.slow
def test_other_values_sizes_and_axes_compile_nothing(engine):
    sj.sweep(LEMMING, PLANE, engine=engine)
    events, kernels = [], set(compiled._loaded)
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    sj.sweep(LEMMING.replace(u=3), {"d": np.linspace(5, 7, 70), "y0": [0.1, 0.2]}, engine=engine)
    assert set(compiled._loaded) == kernels
    assert not [name for name in events if "backend_compile" in name]
    jax.jit(lambda x: x + 1)(1)
    assert [name for name in events if "backend_compile" in name]


def test_lanes_shrink_when_a_device_runs_out_of_memory():
    class Hungry:
        def compute(self, cells, engine):
            if engine.lanes > cells["fits"]:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
            return {"width": engine.lanes}

    assert list(workers.Local("cpu", 1).run(Hungry(), [(0, {"fits": 20}), (1, {"fits": 64})])) in (
        [(0, {"width": 16}), (1, {"width": 16})],
        [(1, {"width": 16}), (0, {"width": 16})],
    )
    with pytest.raises(sj.NoAnswerError, match="no memory"):
        list(workers.Local("cpu", 1).run(Hungry(), [(0, {"fits": 0})]))


def test_a_chunk_larger_than_the_queue_is_run_in_parts(whole, monkeypatch):
    monkeypatch.setattr(lanes, "QUEUE", 2)
    found = sj.sweep(LEMMING, PLANE, engine="vmap")
    np.testing.assert_allclose(found.period, whole.period, rtol=1e-9)
    assert (found.region == whole.region).all() and (found.engine, whole.engine) == ("vmap", "kernel")


def test_a_gpus_queue_is_cut_to_the_job():
    engine = workers.engine_on(SimpleNamespace(platform="gpu"), threading.Event(), 1)
    assert [lanes.queue_length(engine, count) for count in (1, 4096, 5000, 10**8)] == [256, 4096, 16_384, 2**22]


@pytest.mark.slow
def test_chunks_are_dealt_to_several_devices(tmp_path):
    code = """
import sys, numpy as np, stoichjax as sj
from stoichjax.solve.engines import Engine
used, call = set(), Engine.call
def spy(self, *arguments):
    import jax
    result = call(self, *arguments)
    used.update(jax.tree.leaves(result)[0].devices())
    return result
Engine.call = spy
axes = {"b": np.linspace(0.1, 0.713, 13), "P": np.linspace(0.1, 0.5, 11)}
sj.sweep(sj.model("lemming"), axes, chunk_size=11, engine="vmap", out=sys.argv[1])
print(len(used))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run([sys.executable, "-c", code, tmp_path / "m.nc"], env=environment, capture_output=True)
    assert done.stdout.strip() == b"2", done.stderr
    assert sj.load(tmp_path / "m.nc").equals(sj.sweep(LEMMING, PLANE, engine="vmap"))


@pytest.mark.parametrize("name", ["lemming", "lemming-mechanistic"])
@float64()
@pytest.mark.slow
def test_the_programs_lower_for_cuda_with_no_host_call(name):
    model = sj.model(name)
    start = tuple(state.start for state in model.states.values())
    settings = settings_for(model, start, sj.Options(engine="vmap"))
    queue = job.Job(model, start, settings).rows({"b": np.full(4 * lanes.QUEUE, 0.6)})
    pool = lanes.empty_pool(model, queue, 4, settings)
    leaves, tree = jax.tree.flatten((queue, np.int32(1), pool))

    def everything(*leaves):
        queue, count, pool = jax.tree.unflatten(tree, leaves)
        reached = lanes.run_pool(model, settings, queue, count, pool)[0].results
        summary = jax.vmap(lambda *one: audit_row(model, settings, *one))(queue, reached)
        return summary, jax.vmap(lambda *one: job.indices(model, settings, 0, *one))(queue, reached)

    text = jax.export.export(jax.jit(everything), platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("stablehlo.custom_call", "stablehlo.send", "stablehlo.outfeed"))


def test_refinement_keeps_the_boundaries_and_marks_what_it_filled():
    axes = {"b": np.linspace(0.1, 0.713, 131), "P": np.linspace(0.1, 0.5, 140)}
    full, refined = sj.sweep(LEMMING, axes), sj.sweep(LEMMING, axes, refine=True)
    filled = refined.filled.values
    assert 0.5 < filled.mean() < 15 / 16
    assert (refined.region == full.region).all() and (refined.outcome == full.outcome).all()
    np.testing.assert_array_equal(refined.period.values[~filled], full.period.values[~filled])
    np.testing.assert_allclose(refined.period, full.period, rtol=5e-3)


@given(st.integers(0, 10**6), st.sampled_from([(70, 150), (300, 270), (530, 600)]), st.sampled_from([200, 700]))
def test_tiles_change_nothing_in_a_refined_map(seed, shape, chunk_cells):
    """Scattered islands, many of which are found only through their neighbours."""
    rng, fields = np.random.default_rng(seed), {"outcome": job.Field(np.int8(-1), {})}
    islands = gaussian_filter(rng.normal(size=shape), 3, mode="wrap")
    truth = (islands > np.quantile(islands, 0.98)).astype(np.int8)
    grid = Grid({"i": np.arange(shape[0]), "j": np.arange(shape[1])}, True)

    def refined(tile):
        return refine.refine_tile(grid, tile, fields, lambda cells: {"outcome": truth[cells["i"], cells["j"]]})

    at_once = refined(next(grid.chunks(shape)))
    for tile in grid.chunks(refine.tile_shape(grid, chunk_cells)):
        assert all(np.array_equal(values, at_once[name][tile]) for name, values in refined(tile).items())


def test_another_thread_can_stop_a_sweep(whole):
    stop = threading.Event()
    assert sj.sweep(LEMMING, PLANE, stop=stop).identical(whole) and not stop.is_set()
    threading.Timer(0.05, stop.set).start()
    with pytest.raises(Cancelled):
        sj.sweep(LEMMING, {"b": "0.1:0.7:1000", "P": "0.1:0.5:1000"}, stop=stop)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Say what to sweep"),
        ({"vary": {"thta": [1]}}, "Did you mean 'theta'"),
        ({"vary": {"x": [1]}}, "call it x0"),
        ({"vary": {"b": []}}, "1 to"),
        ({"vary": {"b": [0.1, np.nan]}}, "finite"),
        ({"vary": {"d": [-2, -1]}}, "non-negative"),
        ({"vary": {"b": ["a"]}}, "numbers"),
        ({"vary": {"b": [0.5]}, "init": {"y": 5}}, "theta y < P"),
        ({"points": {"b": [0.1], "P": [0.1, 0.2]}}, "same number"),
        ({"vary": dict.fromkeys("bP", np.linspace(0.1, 0.5, 5000))}, "20,000,000"),
        ({"vary": dict.fromkeys("bPd", np.linspace(0.1, 0.5, 5000)), "out": "m.zarr"}, "4,000,000,000"),
        ({"vary": PLANE, "out": "missing/map.nc"}, "does not exist"),
        ({"vary": PLANE, "out": "map.txt"}, ".nc or .csv"),
        ({"vary": PLANE, "resume": True}, "Only a store"),
        ({"vary": {"b": [0.5]}, "refine": True}, "two axes"),
        ({"vary": PLANE, "device": "tpu"}, "finds no TPU"),
        ({"vary": PLANE, "device": "cpu:99"}, "no device"),
        ({"vary": PLANE, "sensitivity": "perod"}, "Did you mean 'period'"),
        ({"vary": PLANE, "precision": "float32", "options": sj.Options(rtol=1e-9)}, "at least"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(sj.InputError, match=message):
        sj.sweep(LEMMING, **arguments)


def test_the_command_counts_multistable_cells(cli, tmp_path):
    text = '[states]\nx = 1\n[parameters]\nA = 0.5\n[equations]\nx = "x * (x + 0.2 - A) * (1.5 - x)"\n'
    (tmp_path / "allee.toml").write_text(text)
    done = cli("sweep allee.toml --vary A=0,0.5 --starts 16 --out m.zarr")
    assert done.status == 0 and "multistable: 1" in done.out and "reason" not in done.out, done.err
    assert "starts was 16" in cli("sweep allee.toml --vary A=0,0.5 --starts 8 --out m.zarr --resume").err

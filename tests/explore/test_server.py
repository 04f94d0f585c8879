"""The server's guards, its input, and the dropping of stale work."""

import gc
import http.client
import queue
import socket
import threading
from urllib.parse import urlsplit

import numpy as np
import pytest

import stoichjax as sj

pytest.importorskip("bokeh")

from stoichjax.explore import cell
from stoichjax.explore.view import Axis, View, axes_of
from stoichjax.explore.work import Latest, Sharpener

PLANE = {"b": (0.1, 0.713), "P": (0.1, 0.5)}
SOCKET = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13", "Sec-WebSocket-Key": "AA=="}


@pytest.fixture(scope="module")
def explorer():
    with sj.explore(sj.model("lemming", d=6), PLANE, browser=False, block=False) as running:
        yield running


def status(explorer, path="/", **headers):
    connection = http.client.HTTPConnection(urlsplit(explorer.url).netloc, timeout=60)
    connection.request("GET", path, headers=headers)
    code = connection.getresponse().status
    connection.close()
    return code


def test_it_listens_on_loopback_and_answers_its_own_origin_only(explorer):
    port = urlsplit(explorer.url).port
    assert [each.getsockname()[0] for each in explorer._sockets] == ["127.0.0.1"]
    assert status(explorer) == status(explorer, Host=f"localhost:{port}") == 200
    assert status(explorer, **{"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "navigate"}) == 200  # a notebook
    assert status(explorer, Host=f"other.invalid:{port}") == 403
    assert status(explorer, "/autoload.js", **{"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "no-cors"}) == 403
    for origin in ("http://other.invalid", f"http://127.0.0.1:{port + 1}", "null"):
        assert status(explorer, Origin=origin) == status(explorer, "/ws", Origin=origin, **SOCKET) == 403
    assert status(explorer, "/data/guess/map.nc") == 404


def test_a_notebook_gets_a_frame_and_stopping_frees_the_port():
    explorer = sj.explore("lemming", PLANE, browser=False, block=False)
    assert f'<iframe src="{explorer.url}"' in explorer._repr_html_() and explorer.grid is None
    explorer.stop()
    explorer.stop()
    with socket.create_server(("127.0.0.1", urlsplit(explorer.url).port)):
        assert "stopped" in repr(explorer)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--vary b=0.1:0.7", "exactly two"),
        ("--vary b=0.1:0.7 --vary P=0.2", "FROM and TO"),
        ("--vary b=0.7:0.1 --vary P=0.1:0.5", "must rise"),
        ("--vary b=0:0.7:log --vary P=0.1:0.5", "above zero"),
        ("--vary b=0.1:0.7:5000 --vary P=0.1:0.5", "1,024"),
        ("--vary bb=0.1:0.7 --vary P=0.1:0.5", "Did you mean 'b'"),
        ("--vary b=0.1:0.7 --vary P=0.1:0.5 --field perod", "Did you mean 'period'"),
        ("--vary b=0.1:0.7 --vary P=0.1:0.5 --port 70000", "port"),
        ("--vary b=0.1:0.7 --vary P=0.1:0.5 --port {taken}", "Choose another"),
    ],
)
@pytest.mark.filterwarnings("ignore:unclosed <socket:ResourceWarning")
def test_bad_input_is_refused(cli, explorer, arguments, message):
    run = cli(f"explore lemming --no-browser {arguments.format(taken=urlsplit(explorer.url).port)}")
    gc.collect()  # Tornado leaves a socket open that it could not bind, and a later test would get the warning
    assert run.status == 2 and message in run.err


def test_a_model_from_python_gets_a_command_or_code_that_gives_its_map(explorer):
    assert "sweep lemming --vary b=0.1:0.713:256 --vary P=0.1:0.5:256 --set d=6 --out" in explorer._view.recipe(
        "period"
    )
    model = sj.model("lemming")
    view = View(model, None, {"d": 5.5}, axes_of(PLANE), {"x": 8.0}, sj.Options(rtol=1e-7)).at_most(3)
    names = {"sj": sj, "np": np, "model": model}
    exec(view.recipe("period"), names)
    assert names["grid"].identical(view.compute())


def test_new_work_stops_the_old_and_only_the_newest_waits():
    results, began, release = queue.SimpleQueue(), threading.Event(), threading.Event()

    def slow(stop):
        yield "coarse"
        began.set()
        assert stop.wait(60) and release.wait(60)
        yield "stale"

    def broken(stop):
        yield "newest"
        raise sj.InputError("impossible")

    latest = Latest(results.put, grace=600)
    latest.submit(slow)
    assert began.wait(60)
    latest.submit(lambda stop: iter(["passed over"]))
    latest.submit(broken)
    release.set()
    assert [str(results.get(timeout=60)) for _ in range(3)] == ["coarse", "newest", "impossible"]


@pytest.mark.parametrize("sharpest", [2, 16, 17, 100, 256, 1024])
def test_maps_sharpen_to_the_size_asked_for(sharpest):
    sides = Sharpener().sides(sharpest)
    assert sides == sorted(set(sides)) and sides[0] <= 16 and sides[-1] == sharpest


def test_a_zoom_keeps_its_range_to_a_thousandth():
    for axis, ends in (
        (Axis("a", 0, 9), (5.0001234567, 5.0002345678)),
        (Axis("a", 1, 9, log=True), (1.23456e-7, 98765.4)),
    ):
        zoomed = axis.zoomed(*ends)
        assert zoomed[1:3] == pytest.approx(ends, rel=1e-3) and zoomed[1:3] == pytest.approx(
            ends, abs=1e-3 * np.ptp(ends)
        )
    with pytest.raises(sj.InputError, match="Reset the zoom"):
        Axis("a", 0, 9).zoomed(5, 5)


def test_a_cell_of_varied_starts_runs_until_it_rests(tmp_path):
    (tmp_path / "slow.toml").write_text('[states]\nx = 1\n[parameters]\nr = 1\n[equations]\nx = "r * x * (1 - x)"\n')
    axes = axes_of({"r": (0.001, 1), "x0": (0.1, 2)})
    view = View(sj.model(tmp_path / "slow.toml"), None, {}, axes, {}, sj.Options())
    run, indices = cell.study(view, {"r": 0.001, "x0": 0.25}, ["x"], threading.Event())
    t = run.series["t"].values
    np.testing.assert_allclose(run.series["x"], 1 / (1 + 3 * np.exp(-0.001 * t)), 1e-8)
    assert 5e3 < t[-1] < 4e4 and "no period" in indices.excuse

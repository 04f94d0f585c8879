"""The page, used with a mouse and a keyboard in a real headless browser."""

import functools
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import stoichjax as sj

PLANE = {"b": (0.1, 0.713, 64), "P": (0.1, 0.5, 64)}
MARKUP = "<img src=x onerror=window.ran=1><b>bold</b> $$x$$ \\(y\\)"
OWN_MODEL = f"""
name = '{MARKUP}'
time_unit = '<i>day</i>'
[states]
x = {{ start = 0.5, meaning = '{MARKUP}', units = '{MARKUP}' }}
y = 0.25
[parameters]
K = {{ value = 0.75, meaning = '{MARKUP}' }}
d = 0.25
a = {{ value = 0.25, meaning = '{MARKUP}', sign = "positive" }}
[equations]
x = "1.2 * x * (1 - x / K) - 0.81 * x * y / (a + x)"
y = "0.648 * x * y / (a + x) - d * y"
"""
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    def absent(reason):
        (pytest.fail if os.environ.get("STOICHJAX_NEEDS_BROWSER") else pytest.skip)(reason)

    try:
        import bokeh  # noqa: F401
        from playwright.sync_api import Error, sync_playwright
    except ImportError as error:
        absent(f"{error.name} is not installed")
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    with sync_playwright() as playwright:
        try:
            launched = playwright.chromium.launch(executable_path=path, args=QUIET)
        except Error:
            absent("there is no Chromium that starts; install it, or run `playwright install chromium`")
        yield launched
        launched.close()


class Tab:
    """What a user sees and does."""

    def __init__(self, page):
        self.page, self.errors, self.addresses = page, [], []
        page.set_default_timeout(120_000)
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("request", lambda request: self.addresses.append(request.url))

    def open(self, address):
        assert self.page.goto(address).ok

    def wait(self, part, text):
        self.page.locator(f".{part}", has_text=text).wait_for()

    def sharp(self, command):
        """Wait for the finished map whose command holds this text."""
        self.wait("recipe", command)
        self.wait("status", "cells.")

    def data(self, source, column):
        values = f"Bokeh.documents[0].get_model_by_name('{source}').data['{column}']"
        self.page.wait_for_function(f"{values}.length > 0")
        return self.page.evaluate(f"Array.from({values}, each => ArrayBuffer.isView(each) ? Array.from(each) : each)")

    def pixel(self, x, y):
        """Where a point of the map is on the screen."""
        return self.page.evaluate(
            """([x, y]) => {
                const view = Bokeh.index.get_one(Bokeh.documents[0].get_model_by_name('map'))
                const box = view.el.getBoundingClientRect()
                return [box.left + view.frame.x_scale.compute(x), box.top + view.frame.y_scale.compute(y)]
            }""",
            [x, y],
        )

    def drag(self, start, end):
        self.page.mouse.move(*start)
        self.page.mouse.down()
        self.page.mouse.move(*end, steps=6)
        self.page.mouse.up()

    def type(self, meaning, text):
        box = self.page.locator(".control", has_text=meaning).locator("input[type=text]")
        box.fill(text)
        box.press("Enter")

    def commands(self):
        return self.page.locator(".recipe pre").inner_text().splitlines()

    def download(self, link, path):
        with self.page.expect_download() as started:
            self.page.get_by_role("link", name=link).click()
        started.value.save_as(path)
        return path


@pytest.fixture
def tab(browser, tmp_path):
    page = browser.new_page(viewport={"width": 1440, "height": 720})
    made = Tab(page)
    yield made
    page.screenshot(path=tmp_path / "page.png")
    page.close()
    assert made.errors == []
    assert all(re.match(r"http://127\.0\.0\.1:|data:", address) for address in made.addresses)


@pytest.fixture(scope="module")
def lemming(browser):
    with sj.explore("lemming", PLANE, browser=False, block=False) as explorer:
        yield explorer


def test_a_slider_and_a_zoom_give_the_map_that_the_command_gives(tab, lemming, cli, tmp_path):
    tab.open(lemming.url)
    tab.sharp("b=0.1:0.713:64")
    tab.wait("key", "lemmings die out")
    handle = tab.page.locator(".control", has_text="death rate").get_by_role("slider").bounding_box()
    middle = handle["x"] + handle["width"] / 2, handle["y"] + handle["height"] / 2
    tab.drag(middle, (middle[0] - 12, middle[1]))
    tab.wait("recipe", "--set d=")
    tab.drag(tab.pixel(0.3, 0.4), tab.pixel(0.5, 0.2))
    tab.sharp(re.compile(r"b=0\.(29|3)\S*:64 "))
    tab.page.get_by_label("Field").select_option(label="Period (yr)")
    tab.wait("recipe", "--field period")
    for line in tab.commands():
        assert cli(*shlex.split(line)[1:]).status == 0
    again, saved = sj.load("map.nc"), sj.load(tab.download("NetCDF", tmp_path / "saved.nc"))
    assert 4 < float(re.search(r"d=(\S+)", tab.commands()[0])[1]) < 6
    assert [again["b"][0], again["b"][-1], again["P"][0], again["P"][-1]] == pytest.approx([0.3, 0.5, 0.2, 0.4], 0.02)
    assert saved.equals(again) and saved.equals(lemming.grid) and saved.attrs["parameters"] == again.attrs["parameters"]
    np.testing.assert_allclose(np.array(tab.data("cells", "value")[0], float), again["period"].T.values.ravel(), 1e-6)
    np.testing.assert_allclose(
        pd.read_csv(tab.download("CSV", tmp_path / "a.csv"))["period"], again["period"].values.ravel()
    )


def test_a_click_shows_the_cells_run_plane_and_indices(tab, lemming):
    tab.open(lemming.url)
    tab.sharp("b=0.1:0.713:64")
    tab.page.mouse.click(*tab.pixel(0.13, 0.2))
    tab.wait("cell", "without lemmings")
    tab.wait("excuse", "no period")
    b, P = np.linspace(0.1, 0.713, 64)[51], np.linspace(0.1, 0.5, 64)[16]
    tab.page.mouse.click(*tab.pixel(b, P))
    model = sj.model("lemming", b=b, P=P)
    exact = sj.sensitivity(model)
    tab.wait("cell", f"period {exact.value:.5g} yr")
    assert dict(zip(tab.data("indices", "parameter"), tab.data("indices", "index"))) == pytest.approx(exact.indices)
    np.testing.assert_allclose(tab.data("orbit", "1"), sj.simulate(model, times=tab.data("orbit", "t"))["y"], 1e-6)
    assert any(x == pytest.approx(6.4 * 63 / (b * 1071 - 6.4)) for x in tab.data("equilibria", "x"))
    assert len(set(tab.data("nullclines", "colour"))) == 2


@pytest.mark.slow
@pytest.mark.parametrize("width", [1440, 900], ids=["window", "notebook"])
def test_the_page_fits_with_a_cell_on_show_and_the_pointer_gives_a_cells_value(tab, lemming, width):
    tab.page.set_viewport_size({"width": width, "height": 720})  # what is left of 800 under a browser's bars
    tab.open(lemming.url)
    tab.sharp("b=0.1:0.713:64")
    tab.page.mouse.move(*tab.pixel(0.13, 0.2))
    tab.wait("cell-value", "II: lemmings die out")
    tab.page.get_by_label("Field").select_option(label="Period (yr)")
    tab.wait("recipe", "--field period")
    tab.page.mouse.move(*tab.pixel(0.13, 0.25))
    tab.wait("cell-value", "no value")
    cell = lemming.grid.isel(b=51, P=16)
    tab.page.mouse.click(*tab.pixel(float(cell.b), float(cell.P)))
    tab.wait("cell-value", f"{float(cell.period):.5g} at")
    tab.data("nullclines", "colour")
    for part in ("map", "key", "recipe", "series-0", "plane", "bars", "plane-key"):
        box = tab.page.locator(f".{part}").bounding_box()
        assert box["width"] > 140 and box["x"] + box["width"] <= width and box["y"] + box["height"] <= 720, part


def test_an_impossible_value_shows_a_message_and_the_page_goes_on(tab, lemming):
    tab.open(lemming.url)
    tab.sharp("b=0.1:0.713:64")
    for text, message in (("-1", "must be positive"), ("<b>six", "is '<b>six'"), ("nan", "finite"), ("90", "domain")):
        tab.type("P:C of lemmings", text)
        tab.wait("status", message)
    tab.type("P:C of lemmings", "0.05")
    tab.sharp("--set theta=0.05")


@pytest.mark.slow
@pytest.mark.signals
def test_the_command_serves_a_text_model_whose_words_stay_text(tab, tmp_path):
    (tmp_path / "my model.toml").write_text(OWN_MODEL)
    arguments = ["explore", "my model.toml", "--vary", "K=0.1:10:32:log", "--vary", "d=0.1:0.7:32", "--no-browser"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A test run in the background hands down that Ctrl-C is ignored, so the handler is put back.
    heeding = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    command = [sys.executable, "-m", "stoichjax", *arguments]
    with subprocess.Popen(command, cwd=tmp_path, preexec_fn=heeding, **pipes) as server:
        try:
            tab.open(re.search(r"http://127\.0\.0\.1:\d+/", server.stdout.readline())[0])
            tab.sharp("'my model.toml' --vary K=0.1:10:32:log")
            tab.page.mouse.click(*tab.pixel(1, 0.25))
            tab.wait("cell", "cycle, with period")
            tab.data("nullclines", "colour")
            assert tab.page.locator(".heading h2").inner_text() == MARKUP and MARKUP in tab.page.title()
            assert tab.page.locator(".control").get_by_text(MARKUP).count() == 1
            assert tab.page.locator("img, mjx-container").count() == 0 and tab.page.evaluate("window.ran") is None
        finally:
            server.send_signal(signal.SIGINT)
            errors = server.communicate(timeout=120)[1]
    assert server.returncode == 0 and "Traceback" not in errors

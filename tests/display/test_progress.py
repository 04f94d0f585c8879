"""Progress shows by default to someone who is watching, and stays out of logs and results."""

import io
import sys
import threading
import time
import types

import pytest

import stoichjax as sj
from stoichjax.display import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    monkeypatch.setattr(progress, "_REFRESH", 0.001)
    monkeypatch.setenv("TERM", "xterm")


def wait_for(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def test_a_terminal_gets_one_bar_unasked_and_results_stay_on_standard_output(monkeypatch, capsys):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with progress.progress_bar(None, "Outer", 10, 2) as advance, progress.progress_bar(None, "Inner", 5):
        advance(3)
        wait_for(lambda: "Outer 5/10" in terminal.getvalue())
        print("result")
    assert "Inner" not in terminal.getvalue() and capsys.readouterr().out == "result\n"


def test_nothing_shows_for_quick_work_or_a_background_thread_or_if_refused(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())

    def work(wanted=None):
        with progress.showing(wanted):
            time.sleep(0.05)

    work(False)
    (thread := threading.Thread(target=work)).start()
    thread.join()
    monkeypatch.setattr(progress, "PATIENCE", 60.0)
    work()
    assert terminal.getvalue() == ""


@pytest.mark.slow
def test_a_log_gets_progress_only_if_asked(capsys):
    sj.sweep(sj.model("lemming"), {"b": [0.5, 0.6]})
    assert capsys.readouterr().err == ""
    sj.sweep(sj.model("lemming"), {"b": [0.5, 0.6]}, progress=True)
    assert capsys.readouterr().err.startswith("Sweeping 2/2")


def test_a_notebook_gets_a_line_that_is_text_and_is_cleared_even_after_an_error(monkeypatch):
    seen = []

    def display(content, **options):
        seen.append(content["text/html"])
        return types.SimpleNamespace(update=display)

    shell = types.SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=display))
    with pytest.raises(KeyboardInterrupt), progress.showing(None):
        progress.report("Following <b>")
        wait_for(lambda: any("Following &lt;b&gt;" in each for each in seen))
        raise KeyboardInterrupt
    assert seen[-1] == ""

"""The wait that a user feels: whole processes with empty and then full caches, and each model's first compilation."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import table, timed

import stoichjax as sj

_MAP = "sweep lemming --vary b=0.1:0.713:256 --vary P=0.1:0.5:256 --out map.nc --plot map.png"
# The second run has other values and another size, and must compile nothing.
COMMANDS = {
    "The README's map": (_MAP, _MAP.replace("0.713", "0.7")),
    "`simulate`": ("simulate lemming --t-end 50", "simulate lemming --t-end 20 --set b=0.5 --samples 500"),
    "`cycle`": ("cycle lemming", "cycle lemming --set P=0.3"),
    "`sensitivity`": ("sensitivity lemming", "sensitivity lemming --set P=0.3"),
}
_IMPORT = ("-c", "import jax")
# A program that is compiled and not kept leaves no file, so compilations are counted as they happen.
_COUNTING = """
import sys, jax
from stoichjax.cli.main import main
from stoichjax.kernel.cpu import Cpu
build = Cpu.build
Cpu.build = lambda *arguments: (print("compiled", file=sys.stderr), build(*arguments))[1]
jax.monitoring.register_event_duration_secs_listener(
    lambda name, seconds, **_: "backend_compile" in name and seconds > 0.1 and print("compiled", file=sys.stderr)
)
main()
"""


def _python(cache, *arguments):
    """The seconds that a process takes, and what it says. Matplotlib's list of fonts is among the caches."""
    environment = os.environ | dict.fromkeys(("JAX_COMPILATION_CACHE_DIR", "XDG_CACHE_HOME"), cache)
    how = {"env": environment, "cwd": cache, "capture_output": True, "check": True, "text": True}
    seconds, done = timed(lambda: subprocess.run([sys.executable, *arguments], **how))
    return seconds, done.stderr


def run(side, device):
    lines = []
    for name, (first, second) in COMMANDS.items():
        turns = []
        for _ in range(3):  # they take turns, so that a slow spell of the machine does not fall on one of them
            with tempfile.TemporaryDirectory() as cache:
                commands = _IMPORT, ("-m", "stoichjax", *first.split()), ("-m", "stoichjax", *second.split())
                turns.append([_python(cache, *command)[0] for command in commands])
                if len(turns) == 3:
                    compiled = _python(cache, "-c", _COUNTING, *second.split(), "--set", "u=2.1")[1].count("compiled")
        base, cold, warm = np.min(turns, axis=0)
        lines.append((name, base, cold, cold / base, warm, warm / base, compiled))
    header = ("Command", "Import, s", "First run, s", "Ratio", "Later run, s", "Ratio", "Compiled again")
    table("Whole commands, beside the import of JAX", header, lines)


def compilations(side, device):
    """A first sweep less a second one. `run.py` has begun with an empty cache."""
    base, waits = min(_python(str(Path.cwd()), *_IMPORT)[0] for _ in range(3)), {}
    for name, model in sj.catalogue().items():
        axis = {key: [value] for key, value in list(model.parameters.items())[:1]}
        first, second = (
            timed(lambda model=model, axis=axis: sj.sweep(model, axis, device=device))[0] for _ in range(2)
        )
        waits[name] = first - second
    ranked = sorted(waits, key=waits.get)
    shown = {"`lemming`": "lemming", f"The median of {len(ranked)}": ranked[len(ranked) // 2]}
    shown |= {f"`{name}`": name for name in ranked[-3:]}
    lines = [(label, waits[name], waits[name] / base) for label, name in shown.items()]
    within = sum(wait <= 2 * base for wait in waits.values())
    table(
        f"First compilation; the import takes {base:.2f} s, and {within} are within twice that",
        ("Model", "Seconds", "Ratio"),
        lines,
    )

"""Work beside that of the last release, each in a process of its own. It needs a git clone."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
from common import table

COMMIT, ROOT = "0a59482", Path(__file__).parents[1]
# It does the job on each line that it is sent, and answers with the seconds of compiling and of the rest, and results.
_SERVER = """
import json, sys, time
import numpy as np, stoichjax as sj
from common import plane
from states import food_web
from stoichjax.kernel import compiled
lemming, web, compile_kernel = sj.model("lemming"), food_web(30), compiled._compile
def timed_compile(*arguments):
    began = time.perf_counter()
    kernel = compile_kernel(*arguments)
    spans.append((began, time.perf_counter()))
    return kernel
compiled._compile = timed_compile
JOBS = {
    "map": lambda side, **how: sj.sweep(lemming, plane(4 * side), **how),
    "series": lambda side, **how: sj.simulate(lemming, 50, samples=500, vary=plane(side), **how),
    "long": lambda side, **how: sj.simulate(lemming, 50, vary=plane(side), **how),
    "web": lambda side, **how: sj.sweep(web, {"S": np.linspace(0.3, 6, side // 2)}, **how),
}
for line in sys.stdin:
    job, side, device = json.loads(line)
    spans, began = [], time.perf_counter()
    found = JOBS[job](side, device=device)
    seconds, compiling, until = time.perf_counter() - began, 0.0, 0.0
    for first, last in sorted(spans):  # threads wait for one compilation together
        compiling, until = compiling + max(last - max(first, until), 0), max(last, until)
    values = found["period" if "period" in found else "x"].values.ravel()
    values = values[:: 1 + values.size // 20_000]
    unsettled = int((found["outcome"] == 2).sum()) if "outcome" in found else 0
    print(json.dumps([compiling, seconds - compiling, unsettled, values.tolist()]), flush=True)
"""
JOBS = {
    "The README's map": ("map", 6),
    "A default `simulate` ensemble at 500 times": ("series", 4),
    "The same at 2,001 times": ("long", 3),
    "The sweep of 30 states": ("web", 1),
}


def _server(source, cache):
    environment = os.environ | {"PYTHONPATH": f"{source}{os.pathsep}{ROOT / 'benchmarks'}", "XDG_CACHE_HOME": cache}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    return subprocess.Popen([sys.executable, "-c", _SERVER], cwd=cache, env=environment, stdin=-1, stdout=-1, text=True)


def _ask(server, name, side, device):
    print(json.dumps([name, side, device]), file=server.stdin, flush=True)
    return json.loads(server.stdout.readline())


def run(side, device):
    archive = subprocess.run(["git", "archive", COMMIT, "stoichjax"], cwd=ROOT, capture_output=True, check=True).stdout
    lines = []
    with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as cache:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(old, filter="data")
        with _server(old, cache) as before, _server(ROOT, cache) as now:
            for label, (job, turns) in JOBS.items():
                # The two take turns, so that a slow spell of the machine does not fall on one of them.
                answers = [[_ask(server, job, side, device) for server in (before, now)] for _ in range(turns)]
                slow, fast = np.min([[answer[1] for answer in turn] for turn in answers], axis=0)
                compiling, _, unsettled, values = zip(*answers[0])
                difference = np.nanmax(np.abs(np.divide(*values) - 1))
                lines.append((label, slow, fast, slow / fast, *compiling, *unsettled, difference))
    header = "Job", "Then, s", "Now, s", "Ratio", "Compile then, s", "Now", "Unsettled then", "Now", "Results differ by"
    table(f"Beside commit {COMMIT}", header, lines)

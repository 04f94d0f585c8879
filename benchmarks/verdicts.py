"""Long-run verdicts on generated laboratory models, held against SciPy and against changes that must alter none.

python benchmarks/verdicts.py --seeds 0:300 --out found.jsonl                  sweeps
python benchmarks/verdicts.py --seeds 0:50 --out found.jsonl relations diagrams
python benchmarks/verdicts.py --out found.jsonl                                the summary alone
python benchmarks/verdicts.py --show 12 --out found.jsonl                      one model, and where it disagrees

Each model adds a line to the file when it is done. What the file already has is not run again, so a run can be stopped
and resumed, and processes with different seeds can share a file. After a change to the package, use a new file.
"""

import argparse
import gc
import json
import sys
import tempfile
import traceback
from collections import defaultdict
from pathlib import Path

from common import table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import jax
from laboratory.comparison import check_sweep, sweep
from laboratory.diagrams import axis_of, check_diagram, has_diagram
from laboratory.generator import laboratory
from laboratory.relations import RELATIONS, check_relation, other_units

CHECKS = ("sweeps", *RELATIONS, "diagrams")


def examine(seed, checks):
    """The result of each check on one model. An exception is a finding too, and does not end the run."""
    lab, results, swept = laboratory(seed), {}, None
    for check in checks:
        try:
            if check != "diagrams":
                swept = swept or sweep(lab)
                results[check] = check_sweep(lab, swept) if check == "sweeps" else check_relation(lab, check, swept)
            elif has_diagram(lab):
                results[check] = check_diagram(lab)
        except Exception as error:
            crash = {"cell": {}, "kind": "crash", "what": type(error).__name__, "traceback": traceback.format_exc()}
            results[check] = {"cells": 0, "judged": 0, "warnings": [], "findings": [crash]}
    jax.clear_caches()  # hundreds of compiled models would fill the memory
    return results


def read(path):
    """The results in a file, by seed and check."""
    results = defaultdict(dict)
    for line in map(json.loads, path.read_text().splitlines() if path.exists() else []):
        results[line["seed"]] |= line["results"]
    return results


def extend(path, seeds, checks):
    for seed in seeds:
        if missing := [check for check in checks if check not in read(path)[seed]]:
            results = examine(seed, missing)
            with path.open("ab", buffering=0) as file:  # one write, so that two processes' lines do not mix
                file.write(json.dumps({"seed": seed, "results": results}).encode() + b"\n")
            counts = (f"{check} {len(result['findings'])}" for check, result in results.items())
            print(f"Seed {seed}, findings: {', '.join(counts)}", file=sys.stderr, flush=True)


def summarise(results):
    rows, kinds = [], defaultdict(list)
    for check in CHECKS:
        done = {seed: each[check] for seed, each in sorted(results.items()) if check in each}
        silent = warned = unsettled = 0
        for seed, result in done.items():
            found = [each["kind"] for each in result["findings"]]
            wrong = sum(kind in ("wrong", "false", "missing") for kind in found)
            wrong = min(wrong, 1) if check == "diagrams" else wrong
            silent, warned = (silent, warned + wrong) if result["warnings"] else (silent + wrong, warned)
            unsettled += found.count("unsettled")
            for each in result["findings"]:
                kind = each["kind"] + ", with a warning" * bool(result["warnings"])
                kinds[check, kind, each["what"].partition(":")[0][:80]].append(seed)
        cells, judged = (sum(result[key] for result in done.values()) for key in ("cells", "judged"))
        share = f"{100 * (1 - unsettled / judged):.2f}" if judged and check != "diagrams" else ""
        rows += [(check, len(done), cells, judged, silent, warned, share)] if done else []
    header = ("Check", "Models", "Cells", "Judged", "Wrong, with no warning", "Wrong, with one", "Settled, %")
    table("Verdicts on synthetic laboratory models (a wrong diagram counts once)", header, rows)
    if kinds:
        rows = [(*kind, len(seeds), " ".join(map(str, dict.fromkeys(seeds)))) for kind, seeds in kinds.items()]
        table("Findings", ("Check", "Kind", "What", "Count", "Seeds"), rows)


def show(seed, results, folder):
    """Print a model and its findings, each with a command that repeats it on a file that is written to `folder`."""
    lab = laboratory(seed)
    print(lab.text())
    for check, result in results.items():
        print(f"## {check}: {len(result['findings'])} findings", *result["warnings"], sep="\n")
        for each in result["findings"]:
            print(f"\n{each['kind']} ({each['what']}) in cell {each['cell']}; the answers are in natural units")
            if each["kind"] == "crash":
                print(each["traceback"])
                continue
            print(f"  {'after ' if check in RELATIONS else 'ours  '} {_in_words(each['found'])}")
            print(f"  {'before' if check in RELATIONS else 'SciPy '} {_in_words(each['right'])}")
            print(" ", _command(lab, check, each["cell"], folder))


def _in_words(verdict):
    words = [verdict["outcome"], verdict["reason"], f"of period {verdict['period']:.6g}" if verdict["period"] else ""]
    lines = [" ".join(filter(None, words))]
    for name in verdict["high"] or ():
        fields = [f"{field} {verdict[field][name]:<12.6g}" for field in ("low", "high", "mean") if verdict[field]]
        lines.append(f"{name:>4} {' '.join(fields)}" + " dies out" * ((verdict["persists"] or {}).get(name) is False))
    return "\n        ".join(lines)


def _command(lab, check, cell, folder):
    lab = laboratory(lab.seed, doomed=check == "doomed")
    file = folder / f"laboratory-{lab.seed}{f'-{check}' * (check in ('doomed', 'reordered'))}.toml"
    file.write_text(lab.text(reordered=check == "reordered"), encoding="utf-8")
    if check == "diagrams":
        name, (low, high) = axis_of(lab)
        return f"stoichjax bifurcate {file} --vary {name}={low}:{high}"
    units = other_units(lab) if check == "rescaled" else lab.units
    values = lab.in_units(lab.cells[cell], units)
    flags = [f"--{'init' if name in lab.start else 'vary'} {name}={value!r}" for name, value in values.items()]
    flags += [f"--set {name}={value!r}" for name, value in units.items() if value != lab.units[name]]
    return " ".join([f"stoichjax sweep {file}", *flags, *["--engine vmap"] * (check == "vmap")])


def run(side, device):
    summarise({seed: examine(seed, ["sweeps"]) for seed in range(side // 4)})


def _seeds(text):
    first, last = map(int, text.split(":"))
    return range(first, last)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checks", nargs="*", help=f"relations, or some of: {', '.join(CHECKS)}; sweeps by default")
    parser.add_argument("--seeds", type=_seeds, default=(), metavar="A:B", help="run the seeds from A up to B - 1")
    parser.add_argument("--out", type=Path, help="the file of results, one JSON line for each model")
    parser.add_argument("--show", type=int, metavar="SEED", help="print this model; without --out, check it afresh")
    asked = parser.parse_args()
    gc.set_threshold(100_000)  # as the command line does, since tracing makes many small objects
    checks = [each for check in asked.checks or ["sweeps"] for each in (RELATIONS if check == "relations" else [check])]
    if set(checks) - set(CHECKS):
        parser.error(f"choose checks from relations, {', '.join(CHECKS)}")
    if asked.show is not None:
        results = read(asked.out)[asked.show] if asked.out else examine(asked.show, checks)
        show(asked.show, results, Path(tempfile.gettempdir()))
    elif asked.out is None or not (asked.seeds or asked.out.exists()):
        parser.error("give --seeds and --out, or --out with a file of results, or --show")
    else:
        extend(asked.out, asked.seeds, checks)
        summarise(read(asked.out))


if __name__ == "__main__":
    main()

"""Run the benchmarks and print Markdown tables. Keep the machine quiet meanwhile.

python benchmarks/run.py                   the settled map and the fixed horizon
python benchmarks/run.py all --device gpu  everything, on a GPU
"""

import argparse
import importlib
import os
import platform
import tempfile

PARTS = {
    "settled": "maps.settled",
    "fixed": "maps.fixed",
    "release": "release.run",
    "lorenz": "lorenz.run",
    "stiff": "stiff.run",
    "heyoka": "fixed_horizon.run",
    "host": "without_gpu.host",
    "warps": "without_gpu.warps",
    "registers": "registers.run",
    "states": "states.run",
    "column": "column.run",
    "chaos": "chaos.run",
    "bifurcations": "bifurcations.run",
    "orbits": "orbits.run",
    "verdicts": "verdicts.run",
    "fitting": "fitting.run",
    "dilution": "dilution.run",
    "ensembles": "ensembles.run",
    "explore": "explore.run",
    "indices": "indices.run",
    "sizes": "scaling.sizes",
    "overheads": "scaling.overheads",
    "refinement": "scaling.refinement",
    "precision": "scaling.precision",
    "wait": "wait.run",
    "compilations": "wait.compilations",
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"all, or some of: {', '.join(PARTS)}")
    parser.add_argument("--device", default="auto", help="auto, cpu or gpu")
    parser.add_argument("--side", type=int, default=64, help="cells along an axis of the map; all sizes follow it")
    parser.add_argument("--picture", default="work-precision.png", help="where to draw the work-precision diagram")
    asked = parser.parse_args()
    parts = list(PARTS) if asked.parts == ["all"] else asked.parts or ["settled", "fixed"]
    if set(parts) - set(PARTS) or asked.side < 8:
        parser.error(f"choose parts from {', '.join(PARTS)}, and a side of at least 8")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # some parts start processes on the same GPU

    cache = tempfile.TemporaryDirectory()  # empty, so that compile times are real
    os.environ["JAX_COMPILATION_CACHE_DIR"] = cache.name

    import jax
    from common import CORES

    from stoichjax import InputError
    from stoichjax.ensemble.workers import find_devices

    try:
        device = find_devices(asked.device)[0]
    except InputError as error:
        parser.error(str(error))
    jax.config.update("jax_default_device", device)
    jax.config.update("jax_enable_compilation_cache", False)
    print(f"{CORES} cores ({platform.machine()}), JAX {jax.__version__} on {device.device_kind}")
    for part in parts:
        module, function = PARTS[part].split(".")
        extra = [asked.picture] if part == "fixed" else []
        getattr(importlib.import_module(module), function)(asked.side, asked.device, *extra)


if __name__ == "__main__":
    main()

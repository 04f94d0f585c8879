"""What can be measured of the GPU's path with no GPU: the host's share of the work, and how busy a warp is."""

import dataclasses
import sys
from pathlib import Path
from unittest import mock

import numpy as np
from common import CORES, plane, table, timed

import stoichjax as sj
from stoichjax.ensemble import workers
from stoichjax.kernel.cpu import Cpu

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))


@dataclasses.dataclass(frozen=True)
class Instant(Cpu):
    """A device that answers at once, with what it computed when it first met those members. Each answer is copied."""

    answers: dict = dataclasses.field(default_factory=dict, compare=False)

    def run(self, loaded, arrays, buffers, count, length, stop):
        rows = next(array for array, buffer in zip(arrays, buffers) if buffer.per_member)
        results = [array for array, buffer in zip(arrays, buffers) if buffer.is_result and array is not None]
        key = id(loaded), count, rows[0].tobytes()
        if key not in self.answers:
            super().run(loaded, arrays, buffers, count, length, stop)
            self.answers[key] = [array.copy() for array in results]
        for array, known in zip(results, self.answers[key]):
            array[...] = known


def host(side, device):
    model, cells, instant = sj.model("lemming"), (16 * side) ** 2, Instant()
    one_core = timed(lambda: sj.sweep(model, plane(2 * side), device="cpu", threads=1), 3)[0] / (2 * side) ** 2
    lines = [("One core computes", 1e6 * one_core, 1.0)]
    with mock.patch.object(workers, "Cpu", lambda **_: instant):
        for threads in dict.fromkeys((CORES, 1)):
            how = {"device": "cpu", "threads": threads, "chunk_size": workers.ACCELERATOR_CHUNK}
            seconds = timed(lambda how=how: sj.sweep(model, plane(16 * side), **how), 6)[0] / cells
            lines.append((f"The host alone, with {threads} thread(s)", 1e6 * seconds, one_core / seconds))
    table(f"A lemming map of {cells:,} cells", ("Who works", "Microseconds a cell", "Times one core's cells"), lines)


def warps(side, device):
    from warp_replay import Replay

    random, count, lines = np.random.default_rng(0), 2 * side**2, []
    points = {"b": random.uniform(0.1, 0.713, count), "P": random.uniform(0.1, 0.5, count)}
    jobs = {
        "Random lemming points": ("lemming", {"points": points}),
        "The `lke` map": ("lke", {"vary": {"K": f"0.1:2.2:{2 * side}", "P": f"0.01:0.1:{side}"}}),
    }
    for label, (name, cells) in jobs.items():
        replay, how = Replay("cpu"), {"device": "cpu", "threads": 1, "chunk_size": count, **cells}
        expected = sj.sweep(sj.model(name), **how)
        with mock.patch.object(workers, "Cpu", lambda replay=replay, **_: replay):
            sj.sweep(sj.model(name), {"b": [0.6]}, device="cpu")  # the first use is checked on a few members
            replay.work[:] = 0
            found = sj.sweep(sj.model(name), **how)
        lines.append((label, f"{replay.work[0] / replay.work[1]:.0%}", "yes" if found.identical(expected) else "no"))
    title = f"{count:,} cells on {replay.warps} replayed warps, through all stages"
    table(title, ("Job", "Useful work", "The same bits as on the CPU"), lines)

"""The oracle's verdicts on a laboratory's cells, kept on disk: in STOICHJAX_ORACLE_CACHE, or a temporary folder."""

import hashlib
import json
import os
import tempfile
from pathlib import Path

from laboratory import equations, oracle
from laboratory.generator import NATURAL

_SOURCE = "".join(Path(module.__file__).read_text(encoding="utf-8") for module in (equations, oracle))


def reference(lab, cell, effort=oracle.QUICK):
    """SciPy's verdict, in natural units."""
    question = (lab.text(), cell | NATURAL, lab.species, lab.switches, effort)
    folder = Path(os.environ.get("STOICHJAX_ORACLE_CACHE", Path(tempfile.gettempdir()) / "stoichjax-oracle"))
    file = folder / f"{hashlib.sha256(json.dumps([_SOURCE, question]).encode()).hexdigest()}.json"
    if not file.exists():
        folder.mkdir(parents=True, exist_ok=True)
        draft = file.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps(oracle.settle(*question)))
        draft.replace(file)
    return oracle.Verdict(*json.loads(file.read_text()))


def second_opinion(lab, cell):
    """A longer and tighter run. Its start is moved by 1e-5, so that a start on the edge of a basin may show itself."""
    nudged = {name: cell[name] * (1 + 1e-5 * (-1) ** k) for k, name in enumerate(lab.start)}
    return reference(lab, cell | nudged, oracle.CAREFUL)

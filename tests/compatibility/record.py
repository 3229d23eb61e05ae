"""Stores what `program.py` gives. Run it from the repository's root with the release, not this tree, importable:

python -P -c "import sys; sys.path += ['.']; import tests.compatibility.record as r; r.main()"
"""

import json
import pickle
import tempfile
import warnings
from pathlib import Path

from tests.compatibility import program


def main():
    warnings.simplefilter("ignore", UserWarning)
    program.RELEASE.mkdir()
    results = {step.__name__: step() for step in program.RESULTS}
    seen = {step: {name: program.view(name, one) for name, one in kept.items()} for step, kept in results.items()}
    with tempfile.TemporaryDirectory() as folder:
        seen |= {step.__name__: program.plain(step(Path(folder))) for step in program.STEPS}
    seen["signatures"] = program.signatures()
    seen["flags"] = {name: program.flags(name) for name in ("fit", "study")}
    program.checkpointed_study(program.RELEASE / "checkpoint", 4)
    seen["checkpoint"] = program.view("study", program.checkpointed_study(None, 6))
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(part)}" for name, part in seen.items())
    (program.RELEASE / "seen.json").write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")
    (program.RELEASE / "results.pickle").write_bytes(pickle.dumps(results))

"""Stores what a release gives for its program. Unpack the release, and run this from the repository's root:

PYTHONPATH=<a folder with only its mwlse_jax and docs>:. python -P -m tests.compatibility.record

For a new release, write a program like the one imported here, and import that.
"""

import json
import pickle
import tempfile
import warnings
from pathlib import Path

import mwlse_jax as mw
from tests.compatibility import program_0_5_0 as program
from tests.compatibility.program import flags, plain


def main():
    warnings.simplefilter("ignore", UserWarning)
    program.RELEASE.mkdir()
    reference = (Path(mw.__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    (program.RELEASE / "names.txt").write_text("\n".join(program.public_names(reference)) + "\n", encoding="utf-8")
    (program.RELEASE / "design.toml").write_text(program.DESIGN, encoding="utf-8")
    results = {step.__name__: step() for step in (*program.RESULTS, *program.ONLY_STORED)}
    seen = {step: {name: program.view(name, one) for name, one in kept.items()} for step, kept in results.items()}
    with tempfile.TemporaryDirectory() as folder:
        seen |= {step.__name__: plain(step(Path(folder))) for step in program.STEPS}
    seen["signatures"] = program.signatures()
    seen["flags"] = {name: flags(name) for name in program.COMMANDS}
    for name, (kind, run) in program.CHECKPOINTS.items():
        run(program.RELEASE / name, 4)
        seen[name] = program.view(kind, run(None, 6))
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(part)}" for name, part in seen.items())
    (program.RELEASE / "seen.json").write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")
    (program.RELEASE / "results.pickle").write_bytes(pickle.dumps(results))


if __name__ == "__main__":
    main()

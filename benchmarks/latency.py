"""First and repeated calls in new processes, beside release 0.4.0; then many lengths, and a warm
ACD fit beside arch.

With the campylobacter series' file as its argument, it also times a search for an intervention.
"""

import os
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import ROOT, machine, process_seconds, release_tree, seconds

import mwlse_jax as mw
from mwlse_jax.core.xla import compilation

SCRIPT = (
    "import mwlse_jax as mw; y = mw.datasets.meningococcal(); fit = mw.{}; print(fit.summary(), "
    "fit.forecast(12))"
)
JOBS = {
    "mwlse fit": ["-m", "mwlse_jax", "fit", "--dataset", "meningococcal"],
    "fit, summary, forecast": ["-c", SCRIPT.format("fit(mw.INGARCH(), y, estimator='adaptive')")],
    "auto_fit, summary, forecast": ["-c", SCRIPT.format("auto_fit(y)")],
}
IMPORTS = ["-c", "import jax, pandas"]
ROUNDS = 5


def timed(tree: Path, words: list[str], cache: str) -> float:
    return process_seconds(
        [sys.executable, "-P", *words], PYTHONPATH=str(tree), XDG_CACHE_HOME=cache
    )


def new_processes() -> pd.DataFrame:
    """Medians. The sides of each ratio take turns, so that a busy moment hits both."""
    rows = {}
    with release_tree() as release:
        for tree in (release, ROOT):
            timed(tree, ["-m", "compileall", "-q", str(tree / "mwlse_jax")], "")
        for name, words in JOBS.items():
            rounds = []
            for _ in range(ROUNDS):
                with tempfile.TemporaryDirectory() as theirs, tempfile.TemporaryDirectory() as ours:
                    turns = [
                        (release, words, theirs),
                        (ROOT, words, ours),
                        (ROOT, words, ours),
                        (ROOT, IMPORTS, ours),
                    ]
                    before, first, again, imports = (timed(*turn) for turn in turns)
                rounds.append([before, first, first / before, again, imports, again / imports])
            rows[name] = np.median(rounds, 0)
    return pd.DataFrame(rows, ["0.4.0", "first", "to 0.4.0", "repeated", "imports", "to imports"]).T


def warm_fits() -> None:
    from arch import arch_model  # noqa: PLC0415

    y = mw.datasets.index_ranges()["sp500"]
    for rows in np.linspace(100, 5000, 50).astype(int):
        mw.fit(mw.ACD(), y[:rows])
    print(f"50 lengths from 100 to 5,000: {compilation.PROGRAMS.made} compilations")

    ours = seconds(lambda: mw.fit(mw.ACD(), y, estimator="qmle").bse, 101)
    theirs = seconds(lambda: arch_model(np.sqrt(y), mean="Zero").fit(disp="off").std_err, 101)
    print(
        f"warm ACD(1,1) QMLE with standard errors, {len(y)} rows: {1e3 * ours:.0f} ms; arch "
        f"{1e3 * theirs:.0f} ms"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", mw.MWLSEWarning)
    os.environ.pop("MWLSE_CACHE")
    print(machine(), new_processes().round(2).to_string(), sep="\n", flush=True)
    os.environ["MWLSE_CACHE"] = "0"
    warm_fits()
    for path in sys.argv[1:]:
        fit = mw.fit(
            mw.INGARCH(obs_lags=[1, 13], mean_lags=0), pd.read_csv(path)["cases"], estimator="qmle"
        )
        search = partial(fit.detect_interventions, most=1, draws=500)
        print(
            f"search for one intervention: first {seconds(search):.1f} s, then "
            f"{seconds(search, 5):.2f} s"
        )

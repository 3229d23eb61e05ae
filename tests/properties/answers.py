"""All that a user can ask of a fit and that involves no chance, as labelled numbers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from tests.properties.designs import ROWS
from tests.support import quietly

# A solver that stops at a relative decrease of 1e-10 leaves about the root of that in its
# estimates.
SOLVER = 1e-4
DYNAMIC = ("A", "B", "own", "ar", "ma", "level")
ADDING = ("score", "threshold", "smooth")


def dynamic_in(fit):
    return [name for name in fit.params.index if name.startswith(DYNAMIC)]


def _tests(fit, problem):
    dynamic = dynamic_in(fit)
    # Of a second component, A = 0 would leave B unidentified.
    held = ["B"] if dynamic == ["A", "B"] else sorted(dynamic)[:2]
    asked = {
        "wald": lambda: fit.wald_test(sorted(dynamic)[:2], bootstrap=0),
        "restricted": lambda: fit.score_test(held, bootstrap=0),
        "granger": lambda: fit.granger_test("east", "north"),
        "hausman": lambda: fit.hausman_test(bootstrap=0),
        "portmanteau": lambda: fit.portmanteau_test(3, bootstrap=0),
        "score": lambda: fit.score_test(problem.omitted[:ROWS], common=False),
        "threshold": lambda: fit.linearity_test("threshold", draws=19),
        "smooth": lambda: fit.linearity_test("smooth", draws=19),
    }
    for name, ask in asked.items():
        try:
            test = ask()
        except mw.InputError:
            # Not every model has these, one's own past of 0 or 1 cannot bend, and shrinkage allows
            # no added terms.
            flat = name in ("threshold", "smooth") and problem.y.nunique().max() <= 3
            assert (
                name in ("granger", "hausman")
                or flat
                or (name in (*ADDING, "restricted") and "shrinkage" in problem.options)
            )
            continue
        yield name, pd.Series({"statistic": test.statistic, "df": test.df, "p": test.pvalue})


def _responses(fit):
    if not isinstance(fit.model, mw.HoltWinters):
        return {"responses": fit.impulse_response(3, draws=2).table()["response"]}
    with pytest.raises(mw.InputError, match="no state of rest"):
        fit.impulse_response(3, draws=2)
    return {}


def answers(problem, fit=None):
    with quietly():
        fit = problem.fit() if fit is None else fit
        assert fit.converged
        later = fit.filter(problem.y[ROWS:], **problem.regressors(slice(ROWS, None)))
        forecast = fit.forecast(1, paths=8, **problem.regressors(slice(ROWS, ROWS + 1)))
        return {
            "params": fit.params,
            "bse": fit.bse,
            "pvalues": fit.pvalues[dynamic_in(fit)],
            "intervals": fit.conf_int().loc[dynamic_in(fit)],
            "fitted": fit.fittedvalues,
            "filtered": later.fittedvalues,
            "forecast": pd.DataFrame(forecast),
            **_responses(fit),
            "persistence": pd.Series([fit.persistence]),
            "dispersion": fit.dispersion,
            "correlation": fit.working_correlation,
            "acf": fit.acf(2),
            "qic": pd.Series([fit.qic]),
            **(
                {}
                if fit.shrinkage is None
                else {"effective": fit.shrinkage["effective parameters"]}
            ),
            **dict(_tests(fit, problem)),
        }


def assert_agree(found, expected, tolerance=SOLVER, but=()):
    """Matched by their labels. A value near 0 is judged against the typical one of its table."""
    assert found.keys() == expected.keys()
    for name in expected.keys() - set(but):
        values = expected[name].to_numpy(float)
        sizes = np.abs(values[np.isfinite(values)])
        # Where most values are 0, rounding must still pass.
        typical = max(np.median(sizes), 1e-9 * sizes.max()) if sizes.size else 0
        aligned = found[name].reindex_like(expected[name])
        assert_allclose(aligned, values, rtol=tolerance, atol=tolerance * typical, err_msg=name)

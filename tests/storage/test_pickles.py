import datetime
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from mwlse_jax import storage
from mwlse_jax.core.summary import Summary
from tests.support import STORED


def test_results_pickle(meningo_fit):
    fit, forecast = (
        pickle.loads(pickle.dumps(result)) for result in (meningo_fit, meningo_fit.forecast(2))
    )
    assert str(fit.summary()) == str(meningo_fit.summary())
    pd.testing.assert_frame_equal(fit.forecast(2).table(), forecast.table())


@pytest.mark.skipif(
    pd.__version__ < "3", reason="format 1 holds pandas' own objects, here of pandas 3"
)
def test_pickles_of_format_1_open():
    stored = pickle.loads((STORED / "results-1.pickle").read_bytes())
    assert_allclose(stored["fit"].params, stored["params"])
    assert "B[neighbours]" in str(stored["fit"].summary())
    assert stored["fit"].first_stage.converged
    assert_allclose(stored["fit"].forecast(1), stored["forecast"])
    assert stored["batch"].converged.all()
    assert stored["study"].relative_efficiency() == pytest.approx(stored["efficiency"])


def modules_named(value):
    words = {
        word for _, word, _ in pickletools.genops(pickle.dumps(value)) if isinstance(word, str)
    }
    return {word for word in words if word.startswith(("mwlse_jax", "pandas.", "pyarrow", "jax"))}


def test_a_pickle_names_one_function_of_ours_and_nothing_of_pandas(meningo, meningo_fit):
    with_series = mw.fit(mw.INGARCH(), meningo, start=meningo_fit.params, init=meningo.mean())
    for result in (
        with_series,
        meningo_fit.forecast(2),
        meningo_fit.summary(),
        meningo_fit.portmanteau_test(),
    ):
        assert modules_named(result) == {"mwlse_jax.storage"}


def test_a_pickle_opens_without_pyarrow(meningo_fit):
    program = (
        "import pickle, sys; sys.modules['pyarrow'] = None; "
        "print(pickle.load(sys.stdin.buffer).summary())"
    )
    done = subprocess.run(
        [sys.executable, "-X", "utf8", "-c", program],
        input=pickle.dumps(meningo_fit),
        capture_output=True,
    )
    assert done.stdout.decode().splitlines() == str(meningo_fit.summary()).splitlines(), done.stderr


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(3, 9, 2, name="t"),
        pd.Index(["a", None, "c"]),
        pd.Index([1, "b", (2, 3)], tupleize_cols=False),
        pd.Index([datetime.date(2020, 1, day) for day in (1, 2, 3)]),
        pd.date_range("2020-03-28", periods=3, freq="12h", tz="Europe/Berlin"),
        pd.date_range("2020-01-31", periods=3, freq=pd.DateOffset(months=1)),
        pd.date_range(
            "2020-01-02", periods=3, freq=pd.offsets.CustomBusinessDay(holidays=["2020-01-03"])
        ),
        pd.period_range("2020Q1", periods=3, freq="Q-MAR"),
        pd.period_range("2020-01-01", periods=3, freq="W-SAT"),
        pd.timedelta_range("1h", periods=3, freq="min"),
        pd.CategoricalIndex(["b", "a", "b"], ["b", "a"], ordered=True),
        pd.IntervalIndex.from_breaks([0, 0.5, 1, 2]),
        pd.MultiIndex.from_product([[pd.Timestamp("2020")], ["x", "y", "z"]], names=["day", None]),
    ],
    ids=lambda index: type(index).__name__,
)
def test_tables_come_back_as_they_were(index):
    columns = {
        "real": [0.5, np.nan, 2],
        "nullable": pd.array([1, None, 3]),
        "text": list("abc"),
        4: [True] * 3,
    }
    table = pd.DataFrame(
        columns | {"mixed": [pd.Timestamp("2020"), pd.Period("2020"), pd.NaT]}
    ).set_axis(index)
    copy = pickle.loads(pickle.dumps(Summary("title", {}, {"table": table}, [])))
    pd.testing.assert_frame_equal(copy.tables["table"], table)


def test_a_later_format_is_refused():
    with pytest.raises(mw.InputError, match="Upgrade"):
        storage.restore(storage.FORMAT + 1, None)

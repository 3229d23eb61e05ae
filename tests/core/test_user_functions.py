"""Users' functions that read outside values."""

import copy
import pickle
import subprocess
import sys
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from mwlse_jax.core.xla.user_functions import Snapshot
from tests.support import ROOT

OUTSIDE = {}


def reading_outside(theta, mean, y, x):
    return theta[0] + theta[1] * jnp.minimum(y, OUTSIDE["cap"])


def test_a_fit_uses_the_outside_values_of_its_own_time(pair):
    model = mw.CustomModel(reading_outside, names=["c", "b"], start=[1, 0.3])
    fits = {}
    for cap in (3, 6):
        OUTSIDE["cap"] = np.full(1, cap)
        fits[cap] = mw.fit(model, pair[:, 0], estimator="lse")
    for cap, fit in fits.items():
        slope, intercept = np.polyfit(np.minimum(pair[:-1, 0], cap), pair[1:, 0], 1)
        assert_allclose(fit.params, [intercept, slope], rtol=1e-7)
        assert fit.filter([10]).forecast(1).iloc[0, 0] == pytest.approx(intercept + slope * cap)


def looked_up(table, mean):
    return mean * jnp.asarray(table)[mean.astype(int)]


def in_a_derivative_rule(table, mean):
    same = jax.custom_jvp(lambda value: value)
    same.defjvp(lambda at, moves: (at[0], moves[0] * looked_up(table, at[0])))
    return same(mean)


READERS = {
    "indexed": looked_up,
    "jitted": lambda table, mean: jax.jit(lambda value: looked_up(table, value))(mean),
    "in a branch": lambda table, mean: jax.lax.cond(
        mean[0] > 1, lambda: looked_up(table, mean), lambda: mean
    ),
    "in a scan": lambda table, mean: jax.lax.scan(
        lambda past, _: (looked_up(table, past), 0), mean, length=2
    )[0],
    "interpolated": lambda table, mean: jax.nn.softplus(jnp.interp(mean, np.arange(500.0), table)),
    "on the device": lambda table, mean: looked_up(jax.device_put(table), mean),
    "one number": lambda table, mean: mean * float(table[250]),
    "an exponent": lambda table, mean: mean ** int(table[250] > 250),
    "a random key": lambda table, mean: (
        mean + jax.random.normal(jax.random.key(int(table[250] > 250)))
    ),
    "a derivative rule": in_a_derivative_rule,
}


@pytest.mark.parametrize("reader", READERS.values(), ids=READERS)
def test_snapshots_are_equal_exactly_when_they_compute_the_same(reader):
    table = np.arange(500.0)

    def taken():
        return Snapshot(lambda mean: reader(table, mean), [((2,),)])

    before, again = taken(), taken()
    table[250] += 1e-9
    assert before == again != taken()
    assert before.digest == again.digest != taken().digest


TABLE = np.arange(500.0)


def reading_the_table(name, mean):
    return READERS[name](TABLE, mean)


@pytest.mark.parametrize("name", READERS)
def test_a_pickled_snapshot_computes_what_it_did_or_refuses(name, monkeypatch):
    before, at = Snapshot(partial(reading_the_table, name), [((2,),)]), np.array([250.0, 3.0])
    saved = pickle.dumps(before)
    monkeypatch.setattr(sys.modules[__name__], "TABLE", TABLE + 1)
    with jax.enable_x64(True):
        if name in ("an exponent", "a derivative rule"):  # these are no constants of the trace
            with pytest.raises(mw.InputError, match="computes something else"):
                pickle.loads(saved)(at)
        else:
            assert np.array_equal(pickle.loads(saved)(at), before(at))
    assert name != "one number" or len(saved) < TABLE.nbytes / 2


def test_snapshots_of_different_callbacks_differ():
    def taken(callback):
        return Snapshot(lambda mean: jax.pure_callback(callback, mean, mean), [((2,),)])

    assert taken(np.sqrt) == taken(np.sqrt) != taken(np.square)


@pytest.mark.thorough
def test_each_fit_keeps_the_large_table_that_it_read(pair):
    table, y = np.arange(200.0), pair[:, 0]

    def step(theta, mean, past, x):
        return theta[0] + theta[1] * jnp.asarray(table)[past.astype(int)]

    model, fits = mw.CustomModel(step, names=["c", "b"], start=[1, 0.3]), []
    for power in (1, 0.5):
        table[:] = np.arange(200.0) ** power
        fits.append((power, mw.fit(model, y, estimator="lse")))
    for power, fit in fits:
        slope, intercept = np.polyfit(y[:-1] ** power, y[1:], 1)
        assert_allclose(fit.params, [intercept, slope], rtol=1e-7)
        assert fit.filter([9]).forecast(1).iloc[0, 0] == pytest.approx(intercept + slope * 9**power)


def test_a_digest_is_the_same_in_another_process():
    program = "from tests.core.test_user_functions import *; print(digests())"
    shown = subprocess.run(
        [sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True
    )
    assert shown.stdout.strip() == str(digests()), shown.stderr


def digests():
    return [
        Snapshot(partial(reader, np.arange(500.0)), [((2,),)]).digest for reader in READERS.values()
    ]


LIMIT, SETTINGS = 6, SimpleNamespace(factor=1.0, root=False, password="invented-plum")


def is_high(y):
    return y > LIMIT


def threshold_step(theta, mean, y, x):
    slope = SETTINGS.factor * jnp.where(is_high(y), theta[2], theta[1])
    return theta[0] + slope * (jnp.sqrt(y) if SETTINGS.root else y)


@pytest.fixture
def threshold_fit(pair):
    model = mw.CustomModel(threshold_step, names=["c", "low", "high"], start=[1, 0.3, 0.3])
    return mw.fit(model, pair, estimator="qmle")


def test_a_copy_and_a_pickle_keep_the_values_of_fit_time(threshold_fit, monkeypatch):
    saved, paths = pickle.dumps(threshold_fit), threshold_fit.forecast(3).paths
    monkeypatch.setattr(sys.modules[__name__], "LIMIT", 2)
    monkeypatch.setattr(SETTINGS, "factor", 1.1)
    assert b"invented-plum" not in saved
    again = pickle.loads(pickle.dumps(pickle.loads(saved)))
    for fit in (copy.deepcopy(threshold_fit), pickle.loads(saved), again):
        assert np.array_equal(fit.forecast(3).paths, paths)


@pytest.mark.parametrize("has_digests", [True, False])
def test_a_change_that_cannot_be_undone_is_refused(threshold_fit, monkeypatch, pair, has_digests):
    record = pickle.loads(pickle.dumps(threshold_fit)).record
    fit = mw.Fit(record if has_digests else replace(record, digests=()))
    monkeypatch.setattr(SETTINGS, "root", True)
    mw.fit(fit.model, pair, estimator="qmle").forecast(1)  # today's programs are at hand
    assert fit.params.equals(threshold_fit.params)
    with pytest.raises(mw.InputError, match="computes something else"):
        fit.forecast(1)

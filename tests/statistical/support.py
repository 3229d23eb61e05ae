import mwlse_jax as mw
from tests.support import quietly

MOST_LEFT_OUT = 0.01


def own_seed(fit):
    """Another for each sample, whatever order they are fitted in."""
    return int(1e3 * abs(fit.objective))


def rejections(label, tests, model, coefs, nobs, *, estimator="mwlse", **design):
    """Each test's rejection rate at 5%."""
    with quietly():
        study = mw.monte_carlo(model, coefs, nobs, estimators=estimator, statistics=tests, **design)
    table = study.statistics_table().loc[estimator]
    print(
        f"\n{label}: {table['rejection'].round(4).to_dict()}, failed {study.failures.sum()}, "
        f"missing "
        f"{table['missing'].max()}"
    )
    assert study.failures.sum() + table["missing"].max() <= MOST_LEFT_OUT * study.replications
    return table["rejection"]


def assert_nominal(rates):
    assert rates.between(0.035, 0.065).all()

"""What shrinkage did to a fit, as tables."""

import numpy as np
import pandas as pd

from mwlse_jax.estimation.kinds import kinds_of
from mwlse_jax.fitting.record import FittedModel


def table_of_kinds(fit: FittedModel) -> pd.DataFrame | None:
    if (shrunk := fit.estimate.shrunk) is None:
        return None
    columns = {"common": shrunk.common, "spread": shrunk.spread, "effective parameters": shrunk.effective}
    kinds, names = kinds_of(fit.recursion, fit.data.labels)
    estimated = np.isin(np.arange(len(names)), kinds.of_parameters[fit.free])
    return pd.DataFrame(columns, pd.Index(names, name="kind"), copy=True)[estimated]


def members_by_kind(fit: FittedModel) -> dict[str, pd.DataFrame]:
    """Each estimated member's value, in the form in which the series are compared, and its standard error."""
    shrunk, (kinds, names) = fit.estimate.shrunk, kinds_of(fit.recursion, fit.data.labels)
    assert shrunk is not None
    series = np.array(fit.data.labels.components)[fit.recursion.owners()]
    table = pd.DataFrame({"value": shrunk.values, "error": shrunk.errors}, series)
    members = {name: table[fit.free & (kinds.of_parameters == kind)] for kind, name in enumerate(names)}
    return {name: own for name, own in members.items() if len(own)}

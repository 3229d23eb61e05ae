"""Opening pickles of formats 2 and 3, in which a fit held its pool, and no tuning was stored."""

from mwlse_jax.storage import version4
from mwlse_jax.storage.codec import State, built

# What the code of release 0.3.0 held. These must never follow a later tuning.
_SMOOTHING = {
    "decays": (0.0, 0.6, 0.95),
    "winsorized_at": 3.0,
    "rows_to_judge": 8,
    "least_half_life": 100,
    "headroom": 1.35,
    "headroom_decay": 0.9,
    "share_of_average": 0.01,
    "probability_event": 0.25,
}
_CALIBRATION = {"half_life": 20, "prior_rows": 30, "coarse_count": 5}
_FIELD_OF_THE_FIT = {"Fit": "record", "Filtered": "_record"}


def upgraded(name: str, state: State) -> object:
    """Today's object for a class's name and fields of then."""
    if name == "Selection":
        return state
    if name == "FadingMean":
        state["smoothing"] = built("Smoothing", _SMOOTHING)
    elif name == "ForecastStyle":
        state["calibration"] = built("Calibration", _CALIBRATION)
    elif name in _FIELD_OF_THE_FIT:
        state["_source"] = state.pop(_FIELD_OF_THE_FIT[name])
    elif name == "Forecast" and isinstance(total := state.pop("_total", None), int):
        state["_totals"] = (total,)
    elif name == "FittedModel" and (selection := state.pop("selection", None)):
        members = (built(name, state), *(selection.pop("others", None) or ()))
        weights = (1 / len(members),) * len(members)
        return upgraded("Pool", selection | {"members": members, "weights": weights})
    elif name == "Pool" and (total := state.pop("total", None)) is not None:
        others = range(len(state["members"][0].data.columns))
        state["sums"] = ((total, tuple(i for i in others if i != total)),)
    return version4.upgraded(name, state)

"""Positive series."""

from mwlse_jax.models.linear_model import LinearModel
from mwlse_jax.recursions.families import FAMILIES
from mwlse_jax.storage import stored


@stored
class ACD(LinearModel):
    r"""Durations, volumes and other positive data: the autoregressive conditional duration model.

    $$ν_t = c + \sum_j A_j ν_{t-j} + \sum_k B_k h(Y_{t-k}) + D x_t$$

    The link turns ν into the mean λ. The family is exponential, which sets the QMLE and the default working
    variance λ².

    Args:
        link: "identity" has λ = ν and h(y) = y. "logacd" has λ = exp ν and h(y) = log y. "log" takes log(1 + y)
            instead, which allows zeros but depends on the units.

    Example:
        >>> import mwlse_jax as mw
        >>> fit = mw.fit(mw.ACD(), mw.datasets.index_ranges(), estimator="adaptive")
        >>> round(fit.persistence, 1)
        1.0
    """

    family = FAMILIES["exponential"]
    links = ("identity", "log", "logacd")

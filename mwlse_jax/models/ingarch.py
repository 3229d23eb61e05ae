"""Count series."""

from mwlse_jax.models.linear_model import LinearModel
from mwlse_jax.recursions.families import FAMILIES
from mwlse_jax.storage import stored


@stored
class INGARCH(LinearModel):
    r"""Counts whose mean follows its own past and the past counts.

    $$ν_t = c + \sum_j A_j ν_{t-j} + \sum_k B_k h(Y_{t-k}) + D x_t$$

    The link turns ν into the mean λ. The family is Poisson, which sets the QMLE and the default working variance λ; the
    counts need not be Poisson.

    Args:
        link: "identity" has λ = ν and h(y) = y. "log" has λ = exp ν and h(y) = log(1 + y), and allows negative effects.
            "softplus" has λ = log(1 + exp ν) and h(y) = y, and A multiplies the past λ.

    Example:
        >>> import mwlse_jax as mw
        >>> fit = mw.fit(mw.INGARCH(), mw.datasets.meningococcal(), estimator="adaptive")
        >>> fit.coefs.B.shape  # lags, series, series
        (1, 4, 4)
    """

    family = FAMILIES["poisson"]
    links = ("identity", "log", "softplus")

"""Binary series."""

from mwlse_jax.models.linear_model import LinearModel
from mwlse_jax.recursions.families import FAMILIES
from mwlse_jax.storage import stored


@stored
class BinaryAR(LinearModel):
    r"""Series of 0 and 1, whose mean λ is the probability of a 1.

    $$ν_t = c + \sum_j A_j ν_{t-j} + \sum_k B_k Y_{t-k} + D x_t$$

    The family is Bernoulli, which sets the QMLE and the default working variance λ(1 − λ).

    Args:
        link: "identity" has λ = ν, and keeps each series' coefficients to a sum below 1. Under "logit", ν is the log
            odds.

    Example:
        >>> import mwlse_jax as mw
        >>> rises = mw.return_directions(mw.datasets.tech_stock_prices())
        >>> mw.fit(mw.BinaryAR(mean_lags=0, link="logit"), rises, estimator="qmle").converged
        True
    """

    family = FAMILIES["bernoulli"]
    links = ("identity", "logit")

"""Binary series."""

from mwlse_jax.models.linear_model import LinearModel
from mwlse_jax.recursions.families import FAMILIES
from mwlse_jax.storage import stored


@stored
class BinaryAR(LinearModel):
    """Series of 0 and 1. The family is Bernoulli; the link is "identity" or "logit"."""

    family = FAMILIES["bernoulli"]
    links = ("identity", "logit")

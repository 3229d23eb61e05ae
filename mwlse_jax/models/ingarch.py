"""Count series."""

from mwlse_jax.models.linear_model import LinearModel
from mwlse_jax.recursions.families import FAMILIES
from mwlse_jax.storage import stored


@stored
class INGARCH(LinearModel):
    """Counts. The family is Poisson; the link is "identity", "log" or "softplus"."""

    family = FAMILIES["poisson"]
    links = ("identity", "log", "softplus")

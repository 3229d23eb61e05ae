"""Positive series."""

from mwlse_jax.models.linear_model import LinearModel
from mwlse_jax.recursions.families import FAMILIES
from mwlse_jax.storage import stored


@stored
class ACD(LinearModel):
    """Durations, volumes and other positive data.

    The family is exponential; the link is "identity", "log" or "logacd".
    """

    family = FAMILIES["exponential"]
    links = ("identity", "log", "logacd")

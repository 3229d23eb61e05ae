"""The result of a hypothesis test."""

from dataclasses import dataclass

from scipy.special import chdtrc

from mwlse_jax.base.errors import printable
from mwlse_jax.storage import stored
from mwlse_jax.storage.version1 import OpensVersion1


@stored
@dataclass(frozen=True, repr=False)
class TestResult(OpensVersion1):
    """The outcome of a hypothesis test. It prints in two lines.

    Attributes:
        null: the hypothesis, in words.
        statistic: chi-squared, unless the test's own description says otherwise.
        df: its degrees of freedom.
    """

    null: str
    statistic: float
    df: int
    own_pvalue: float | None = None  # where the statistic is not chi-squared
    name: str = "chi2"

    __test__ = False

    @property
    def pvalue(self) -> float:
        """The chance of a statistic this extreme if the null holds."""
        if self.own_pvalue is not None:
            return self.own_pvalue
        return float(chdtrc(self.df, self.statistic)) if self.df else 1.0

    def __repr__(self) -> str:
        return f"H0: {printable(self.null)}\n{self.name}({self.df}) = {self.statistic:.3f}, p = {self.pvalue:.4f}"

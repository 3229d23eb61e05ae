"""The result of a hypothesis test."""

from dataclasses import dataclass

from scipy.special import chdtrc

from mwlse_jax.storage import stored
from mwlse_jax.storage.version1 import OpensVersion1


@stored
@dataclass(frozen=True, repr=False)
class TestResult(OpensVersion1):
    """A chi-squared test."""

    null: str
    statistic: float
    df: int
    searched_pvalue: float | None = None  # if the statistic is the best of several

    __test__ = False

    @property
    def pvalue(self) -> float:
        if self.searched_pvalue is not None:
            return self.searched_pvalue
        return float(chdtrc(self.df, self.statistic)) if self.df else 1.0

    def __repr__(self) -> str:
        name = "chi2" if self.searched_pvalue is None else "largest chi2"
        return f"H0: {self.null}\n{name}({self.df}) = {self.statistic:.3f}, p = {self.pvalue:.4f}"

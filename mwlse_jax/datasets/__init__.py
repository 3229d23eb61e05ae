"""Real data sets that ship with the package."""

from importlib import resources

import pandas as pd

from mwlse_jax.core.errors import require_choice

__all__ = ["NAMES", "index_ranges", "load", "meningococcal", "seatbelts", "tech_stock_prices"]

NAMES = ("meningococcal", "seatbelts", "index_ranges", "tech_stock_prices")


def load(name: str) -> pd.DataFrame:
    """Load a bundled data set.

    Args:
        name: one of `NAMES`, which are those of this module's other functions.

    Returns:
        The table, on a date index.
    """
    require_choice("dataset", name, NAMES)
    with resources.files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file, index_col=0)
    return frame.set_axis(pd.to_datetime(frame.index, format="ISO8601"))


def meningococcal() -> pd.DataFrame:
    """Monthly meningococcal infections in France, 1985-97, in four age groups.

    As in the R package surveillance (`meningo.age`).
    """
    return load("meningococcal")


def seatbelts() -> pd.DataFrame:
    """Monthly road casualties in Great Britain, 1969-84.

    There are four counts, and then the covariates kms, PetrolPrice and law.

    From Harvey and Durbin (1986), as in R's datasets package.
    """
    return load("seatbelts")


def index_ranges() -> pd.DataFrame:
    """The daily range, 100·log(high/low), of the S&P 500 and the NASDAQ, 1999-2018.

    Computed from the prices in the Python package arch.
    """
    return load("index_ranges")


def tech_stock_prices() -> pd.DataFrame:
    """Quarter-end prices of AAPL, MSFT and AMD, 1990-2022.

    From the prices in the Python package skfolio.
    """
    return load("tech_stock_prices")

"""Run before the examples of each page of the site."""

import textwrap
import warnings

import pandas as pd

# The usual format names a temporary file of the machine that built the site.
warnings.formatwarning = lambda message, category, *_: (
    textwrap.fill(f"{category.__name__}: {message}", 100) + "\n"
)
pd.set_option("display.precision", 3, "display.width", 100, "display.max_rows", 30)

"""The one door into this folder."""

from mwlse_jax.io.hubs.tables import for_a_hub as for_a_hub
from mwlse_jax.io.hubs.tables import hubverse_table as hubverse_table
from mwlse_jax.io.hubs.target_data import first_reports as first_reports
from mwlse_jax.io.hubs.target_data import has_vintages as has_vintages
from mwlse_jax.io.hubs.target_data import latest_vintage as latest_vintage
from mwlse_jax.io.reshaping.in_memory import as_regressors as as_regressors
from mwlse_jax.io.reshaping.in_memory import as_series as as_series
from mwlse_jax.io.times.calendar import Calendar as Calendar
from mwlse_jax.io.times.matching import as_comparable_times as as_comparable_times
from mwlse_jax.io.times.matching import dates_ahead as dates_ahead
from mwlse_jax.io.times.matching import following_rows as following_rows
from mwlse_jax.io.times.order import require_time_order as require_time_order
from mwlse_jax.io.times.order import with_gaps as with_gaps
from mwlse_jax.io.times.recognition import calendar_of as calendar_of
from mwlse_jax.io.times.recognition import continued as continued

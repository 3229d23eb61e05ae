"""What a pool adds to the summary and the warnings of its leading member."""

from dataclasses import replace

from mwlse_jax.base.errors import listing
from mwlse_jax.pool.pool import Pool
from mwlse_jax.pool.stack import ROWS_A_STEP
from mwlse_jax.reporting.summary import Summary

_IGNORED = "Its coefficients were chosen to forecast; to test any, fit a model of your own."


def failed_members(pool: Pool) -> list[str]:
    if pool.candidates is None or not pool.dropped:
        return []
    return [f"{pool.dropped} of the {len(pool.candidates)} candidates failed, and are left out."]


def untried_horizon(pool: Pool, steps: int) -> list[str]:
    rows = len(pool.leader.data.index)
    if pool.stack is None or steps * ROWS_A_STEP <= rows:
        return []
    return [
        f"{rows} rows show too little of the errors {steps} steps ahead. If the series trend or "
        f"wander, the intervals after step {rows // ROWS_A_STEP} are probably too narrow. Give "
        "more rows, or forecast fewer steps."
    ]


def with_pool(summary: Summary, pool: Pool) -> Summary:
    if pool.candidates is None:
        return summary
    facts, tables = summary.facts | {"Same as": str(pool.call)}, dict(summary.tables)
    notes = failed_members(pool)
    if "member" in pool.candidates:
        members = pool.candidates.set_index("member")
        tables["Pool"] = members.filter(["weight", "error", "parameters", "score", "outcome"])
        del facts["Persistence"]
        notes.append(
            f"This is the summary of the leading member, '{members.index[0]}', the regression with "
            f"the most weight. Forecasts, filters and backtests use the whole pool. {_IGNORED}"
        )
    else:  # release 0.2.0 kept a single model
        notes.append(f"The model was chosen among {len(pool.candidates)} candidates. {_IGNORED}")
    columns = pool.leader.data.columns
    notes += [
        f"Series '{columns[total]}' is the sum of {listing(columns[list(parts)])}"
        + f" and a remainder of {share:.2%}" * bool(share)
        + ", and is forecast from their paths."
        for (total, parts), share in zip(pool.sums, pool.totals.shares.mean(0), strict=True)
    ]
    return replace(summary, facts=facts, tables=tables, notes=[*summary.notes, *notes])

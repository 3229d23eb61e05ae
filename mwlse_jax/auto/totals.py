"""Series that are sums of others, and forecasts that add up and keep to their maxima."""

from dataclasses import dataclass

import numpy as np

Sums = tuple[tuple[int, tuple[int, ...]], ...]  # each total's column, and those of its parts

# The thresholds are rules of thumb.
_FEWEST_ROWS = 8  # in which a sum holds
_ROUNDING = 2e-3  # of a subtotal: how far its parts may miss it
_UNLISTED_SHARE = 0.02  # of a total, for places that are too small to have a series
# The share of rows in which a total must agree; a revision may reach it before its parts.
_AGREEING_ROWS = 0.95
# The latest rows give a total's remainder. If at most so many of them have one, that is a revision.
_RECENT_ROWS, _REVISED_ROWS = 40, 2


def _adds_up(total: np.ndarray, parts: np.ndarray, tolerance: float) -> bool:
    counted = ~np.isnan(total) & ((total > 0) | (parts > 0))
    agrees = counted & (np.abs(parts - total) <= tolerance * total)
    return bool(agrees.sum() >= max(_AGREEING_ROWS * counted.sum(), _FEWEST_ROWS))


def sums_among(y: np.ndarray) -> Sums:
    """Each column that is the sum of several others, with those of them that are no sums.

    In the order of their sizes, a subtotal is a column that the ones before it span. Finding one
    takes more complete rows than series.
    """
    filled, complete = np.nan_to_num(y), y[~np.isnan(y).any(1)]
    order, found = np.argsort(filled.sum(0), kind="stable"), dict[int, np.ndarray]()
    rests = np.abs(np.diag(np.linalg.qr(complete[:, order], "r")))
    spanned = rests < _ROUNDING * np.linalg.norm(complete[:, order[: len(rests)]], axis=0)
    for place in np.flatnonzero(spanned):
        below = order[:place][~np.isin(order[:place], list(found)) & filled.any(0)[order[:place]]]
        shares = np.linalg.lstsq(complete[:, below], complete[:, order[place]])[0]
        parts = below[shares.round() == 1]
        if len(parts) > 1 and _adds_up(y[:, order[place]], filled[:, parts].sum(1), _ROUNDING):
            found[order[place]] = parts
    parts = order[:-1][~np.isin(order[:-1], list(found))]
    if filled[:, parts].any(0).sum() > 1 and _adds_up(
        y[:, order[-1]], filled[:, parts].sum(1), _UNLISTED_SHARE
    ):
        found[order[-1]] = parts
    return tuple((int(total), tuple(sorted(parts.tolist()))) for total, parts in found.items())


@dataclass(frozen=True)
class Totals:
    """A total is its parts and a remainder, such as the cases of unknown region.

    The remainder is a share of the parts, and each path draws it from a recent row.
    """

    sums: Sums
    shares: np.ndarray  # (rows, sums)
    maximum: np.ndarray | None  # (n,)

    @classmethod
    def of(cls, sums: Sums, y: np.ndarray, maximum: np.ndarray | None) -> "Totals":
        totals = y[:, [total for total, _ in sums]]
        parts = np.reshape([y[:, own].sum(1) for _, own in sums], totals.T.shape).T
        rows = np.flatnonzero(~np.isnan(totals + parts).any(1))[-_RECENT_ROWS:]
        shares = np.divide(totals, parts, out=np.ones_like(parts), where=parts > 0)[rows] - 1
        shares *= (~np.isclose(shares, 0)).sum(0) > _REVISED_ROWS
        return cls(sums, shares if len(rows) else np.zeros((1, len(sums))), maximum)

    def means(self, cells: np.ndarray) -> np.ndarray:
        return self._added(cells, self.shares.mean(0), None)[0]

    def paths(
        self, cells: np.ndarray, rng: np.random.Generator, *, whole: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Also (steps, n): the cells that a maximum has lowered in any of the paths."""
        shares, jitter = self.shares[0], np.full(cells.shape[:-1], 0.5)
        if self.sums:
            shares = self.shares[rng.integers(len(self.shares), size=jitter.shape)]
            jitter = rng.random(jitter.shape)
        cells, lowered = self._added(cells, shares, jitter[..., None] if whole else None)
        return cells, np.logical_or.reduce(lowered)

    def _added(
        self, cells: np.ndarray, shares: np.ndarray, jitter: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A total that passes its maximum is scaled down to it, with its parts.

        A uniform `jitter` rounds counts without bias.
        """

        def rounded(values: np.ndarray) -> np.ndarray:
            return values if jitter is None else np.floor(values + jitter)

        if self.maximum is None and not self.sums:
            return cells, np.zeros((1,) * cells.ndim, bool)
        most = np.full(cells.shape[-1], np.inf) if self.maximum is None else self.maximum
        most = most if jitter is None else np.floor(most)
        lowered, cells = cells > most, cells.clip(max=most)
        for k, (total, parts) in enumerate(self.sums):  # each total holds its remainder for now
            cells[..., [total]] = rounded(shares[..., [k]] * cells[..., parts].sum(-1)[..., None])
        for total, parts in self.sums:
            group = [*parts, total]
            running = cells[..., group].cumsum(-1)
            over = running[..., -1:] > most[total]
            scaled = rounded(running / np.where(over, running[..., -1:] / most[total], 1))
            cells[..., group] = np.where(over, np.diff(scaled, prepend=0), cells[..., group])
            lowered[..., group] |= over
        for total, parts in self.sums:
            cells[..., total] = (cells[..., total] + cells[..., parts].sum(-1)).clip(0, most[total])
        return cells, lowered

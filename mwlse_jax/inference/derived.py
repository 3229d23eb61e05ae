"""The table of some functions of the parameters: their errors, intervals and p-values.

With g the gradient of f and Σ the estimates' covariance, the delta method's error is √(g'Σg). An
interval is not f ± z·se, which a half-life's would leave its range by. It is that of the linear
g'θ, found as a parameter's is, and then carried through f along the line θ̂ + t·Σg/se. So it does
not change if f is written on another scale. For each limit, and for the p-value, g is taken there
and not at the estimate. For a ratio that gives Fieller's interval.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.optimize import OptimizeResult, brentq, minimize_scalar
from scipy.special import ndtr, ndtri

from mwlse_jax.core.errors import InputError, require_level
from mwlse_jax.engine.facets import persistence_of
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.fitting.scheduling import in_threads
from mwlse_jax.inference import short_samples
from mwlse_jax.inference.bootstrap import parameter_ranges
from mwlse_jax.inference.hypotheses import require_converged, unbounded
from mwlse_jax.inference.intervals import CLOSE, MOST_TESTED_ALONE, crossing, parameter_tests
from mwlse_jax.inference.null_fits import pressed
from mwlse_jax.inference.one_restriction import Restriction
from mwlse_jax.inference.quantities import NEGLIGIBLE, Quantities, gradients_of, nearest_inside

_LOOKS = 17  # at a function along the line, for a pole or a turning point before a limit
_MOST_TURNS, _LEAST_GAIN = 6, 1e-3  # of a line; in standard errors
_SHARES, _ALIKE = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16), 0.98  # of a turn; the cosine of a slight one
_MOST_ROUNDS, _WORTH_A_ROUND = 3, 0.02  # of a turn and a test; in standard errors
_FARTHEST = 40.0  # standard errors; no normal tail reaches so far


@dataclass(frozen=True)
class _Line:
    """One quantity along θ̂ + t·Σg/se, on which g'θ moves by t standard errors."""

    fit: FittedModel
    quantities: Quantities
    place: int
    gradient: np.ndarray
    estimate: float

    @cached_property
    def _across(self) -> np.ndarray:
        involved = np.flatnonzero(self.gradient)
        return np.nan_to_num(self.fit.cov[:, involved].astype(float)) @ self.gradient[involved]

    @cached_property
    def error(self) -> float:
        unknown = not np.isfinite((self.fit.estimate.bse + self.gradient)[self.gradient != 0]).all()
        return np.nan if unknown else float(np.sqrt(max(self.gradient @ self._across, 0)))

    @cached_property
    def _plain(self) -> bool:
        return self.fit.draws(None) == 0

    @cached_property
    def _restriction(self) -> Restriction:
        return Restriction(self.fit, self.gradient / self.error)

    @property
    def _may_turn(self) -> bool:
        return not self.fit.plan.bordered and len(self.quantities.labels) <= MOST_TESTED_ALONE

    @cached_property
    def _by_score(self) -> bool:
        """That takes about six refits a quantity, each with the whole Hessian."""
        if not self._may_turn:
            return False
        scored = bool(parameter_tests(self.fit, plain=False).by_score.any())
        return scored and not short_samples.is_normal(self.fit, self._restriction.null(0))

    def evidence(self, distance: float) -> float:
        """|z| of the test that g'θ lies so many standard errors from its estimate."""
        fit = self.fit
        if len(alone := np.flatnonzero(self.gradient)) == 1:
            value = fit.estimate.params[alone] + distance * self.error / self.gradient[alone]
            lower, upper = (bound[alone] for bound in parameter_ranges(fit))
            value = np.where(
                abs(value - lower) < NEGLIGIBLE * fit.estimate.bse[alone], lower, value
            )
            if not lower <= value <= upper:
                return np.inf
            return float(parameter_tests(fit, plain=False).tested(alone, value).evidence[0])
        if not self._by_score:
            centred = fit.plan.kinds is None and not pressed(fit).any()
            shift = centred * self.gradient @ (unbounded(fit.estimate) - fit.estimate.params)
            return max(np.sign(distance) * (distance - shift / self.error), 0)
        try:
            return self._restriction.evidence(distance)
        except InputError:  # the bounds rule it out
            return np.inf

    def thetas(self, distances: np.ndarray) -> np.ndarray:
        """A parameter that reaches its bound stays there, and the others move g'θ on."""
        fit, (lower, upper) = self.fit, parameter_ranges(self.fit)
        thetas = fit.estimate.params + distances[:, None] * self._across / self.error
        if self.quantities.monotone:  # it goes on smoothly past the bounds
            return thetas
        involved = np.flatnonzero(self.gradient)
        outside = ((thetas < lower) | (thetas > upper))[:, involved].any(1)
        for row in np.flatnonzero(outside & (len(involved) > 1)):
            thetas[row, involved] = nearest_inside(fit, self.gradient / self.error, distances[row])
        return np.clip(thetas, lower, upper)

    def _values(self, thetas: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.quantities.values(thetas)[:, self.place]

    def at(self, distance: float) -> float:
        return float(self._values(self.thetas(np.array([distance])))[0])

    def _lowest(self, sign: float, near: float, far: float) -> OptimizeResult:
        """Of sign·f between these distances, where f exists."""
        return minimize_scalar(
            lambda t: np.nan_to_num(sign * self.at(t), nan=abs(self.estimate) + self.error),
            bounds=sorted((near, far)),
            options={"xatol": NEGLIGIBLE / 10},
        )

    def _corner(self, side: int) -> tuple[np.ndarray, float]:
        """Where all the parameters of g'θ are on their bounds, and its distance. f ends there."""
        (lower, upper), theta = parameter_ranges(self.fit), self.fit.estimate.params
        slopes = side * self.gradient
        corner = np.select([slopes > 0, slopes < 0], [upper, lower], theta)
        return corner, slopes @ (corner - theta) / self.error

    def _at_corner(self, corner: np.ndarray) -> float:
        """A product with a factor of 0 is 0, though the other has no bound."""
        theta, errors = self.fit.estimate.params, self.fit.estimate.bse
        finite = np.where(np.isinf(corner), theta + np.sign(corner) * _FARTHEST * errors, corner)
        there, nearer = self._values(np.array([corner, finite]))
        return 0.0 if nearer == 0 and np.isnan(there) else float(there)

    def reach(self, side: int, critical: float, first: float) -> float:
        """The distance from which the test of g'θ rejects, as searched from `first`."""

        def excess(_: np.ndarray, distances: np.ndarray) -> np.ndarray:
            return np.array([self.evidence(side * distances[0]) - critical])

        start, room, endless = np.array([[first], [self._corner(side)[1]], [np.inf]])
        tolerance = CLOSE if self._by_score else NEGLIGIBLE
        return float(crossing(excess, start, room, -critical, (endless, endless), tolerance)[0])

    def end(self, side: int, reach: float) -> tuple[float, bool]:
        """f's limit within this reach, and whether a pole gives it values on the other side."""
        fit, (corner, room) = self.fit, self._corner(side)
        looks = np.linspace(0, 1, 2 if self.quantities.monotone else _LOOKS)
        thetas = self.thetas(distances := side * min(reach, _FARTHEST) * looks)
        values = side * np.append(self.estimate, self._values(thetas[1:]))
        falls, pole = np.flatnonzero(~(values[1:] >= values[:-1])), False
        limit = values[-1] if np.isfinite(reach) and not len(falls) else np.inf
        if len(falls) and np.isfinite(values[turn := falls[0] + 1]):
            peak = self._lowest(-side, distances[max(turn - 2, 0)], distances[turn])
            if -peak.fun - values[0] < _FARTHEST**2 * self.error:  # a turning point
                limit = max(-peak.fun, np.nanmax(values))
                limit = 0.0 if abs(limit) < NEGLIGIBLE * self.error else limit
            else:
                pole = not persistence_of(fit.recursion, thetas[turn], fit.data.regressors) >= 1
        if reach >= room and (most := side * self._at_corner(corner)) >= values[0]:
            limit = most
        return side * limit, pole

    def _turned(self, goal: Callable[["_Line"], tuple[float, float]]) -> "_Line":
        """The line along f's gradient at its `goal`: a distance, and a merit in standard errors."""
        if not self._may_turn:
            return self
        line, (distance, merit) = self, goal(self)
        for _ in range(_MOST_TURNS):
            if not np.isfinite(merit):
                break
            for turned in line.turns(distance):
                if merit + _LEAST_GAIN < (found := goal(turned))[1]:
                    line, (distance, merit) = turned, found
                    break
            else:
                break
        return line

    def turns(self, distance: float) -> Iterator["_Line"]:
        """To f's gradient there. Past a kink, as a maximum has, only a part of that turn gains."""
        there = self.thetas(np.array([distance]))[0]
        whole = replace(self, gradient=gradients_of(self.fit, self.quantities, there)[self.place])
        if not 0 < whole.error < np.inf:
            return
        alike = whole.gradient @ self._across > _ALIKE * whole.error * self.error
        for share in _SHARES[: 1 if alike else None]:
            mixed = share * whole.gradient / whole.error + (1 - share) * self.gradient / self.error
            if (error := replace(self, gradient=mixed).error) > NEGLIGIBLE:
                yield replace(self, gradient=mixed * self.error / error)

    def _limit(self, side: int, critical: float) -> tuple[float, bool]:
        """The line depends on the reach, and the reach on the line, so they are found in turn."""

        def furthest(line: _Line) -> tuple[float, float]:
            return side * aim, side * (line.end(side, aim)[0] - self.estimate) / self.error

        aim = critical
        line = self._turned(furthest)
        reach = line.reach(side, critical, aim)
        for _ in range(_MOST_ROUNDS):
            if abs(reach - aim) < CLOSE:
                break
            aim = min(reach, _FARTHEST)
            if furthest(turned := self._turned(furthest))[1] <= furthest(line)[1] + _WORTH_A_ROUND:
                break
            line, reach = turned, turned.reach(side, critical, aim)
        return line.end(side, reach)

    def interval(self, critical: float) -> tuple[float, float]:
        """A limit is infinite if f has a pole, or ceases to exist, where no test rejects."""
        if self._plain:
            return self.estimate - critical * self.error, self.estimate + critical * self.error

        (lower, below), (upper, above) = (self._limit(side, critical) for side in (-1, 1))
        return (-np.inf, np.inf) if below or above else (lower, upper)

    @cached_property
    def zero(self) -> float:
        """The nearest distance at which f is 0, or else comes nearest to it."""
        sign, near, far = np.sign(self.estimate), 0.0, -self.estimate / self.error
        before, last = 0.0, abs(self.estimate)
        while 0 < (left := sign * self.at(far)) < last and abs(far) < _FARTHEST:
            before, near, far, last = near, far, 2 * far, left
        if 0 < left < last:
            return -sign * np.inf
        if not left <= 0:
            far = self._lowest(sign, before, far).x
        if sign * self.at(far) <= 0:
            far = brentq(
                lambda t: np.nan_to_num(sign * self.at(t)) or -NEGLIGIBLE,
                before,
                far,
                xtol=NEGLIGIBLE**2,
            )
        return far

    def pvalue(self) -> float:
        if self._plain or not self.estimate:
            return float(2 * ndtr(-abs(self.estimate / self.error)))

        def nearest(line: _Line) -> tuple[float, float]:
            distance = float(np.clip(line.zero, -_FARTHEST, _FARTHEST))
            left = abs(line.at(distance)) / self.error
            return distance, -abs(distance) if left < _LEAST_GAIN else -_FARTHEST - left

        distance, merit = nearest(line := self._turned(nearest))
        if merit > -_FARTHEST and self._may_turn:
            # Where one parameter makes f 0, as a factor does, the test is that parameter's own.
            last = next(line.turns(distance), line)
            if np.count_nonzero(last.gradient) == 1 and nearest(last)[1] > -_FARTHEST:
                line = last
        return float(2 * ndtr(-line.evidence(line.zero))) if np.isfinite(line.zero) else 0.0


def table_of(
    fit: FittedModel, quantities: Quantities, alpha: float, tested: slice = slice(None)
) -> pd.DataFrame:
    """Only the `tested` rows get a p-value."""
    require_level("alpha", alpha)
    require_converged(fit)
    theta, critical = fit.estimate.params.astype(float), ndtri(1 - alpha / 2)
    estimates, gradients = quantities.values(theta[None])[0], gradients_of(fit, quantities, theta)

    def row(place: int) -> list[float]:
        line = _Line(fit, quantities, place, gradients[place], float(estimates[place]))
        usable = np.isfinite(line.estimate) and 0 < line.error < np.inf
        if fit.selected or not usable:
            return [line.estimate, line.error if usable else np.nan, np.nan, np.nan, np.nan]
        has_p = fit.plan.kinds is None and place in range(len(estimates))[tested]
        return [
            line.estimate,
            line.error,
            *line.interval(critical),
            line.pvalue() if has_p else np.nan,
        ]

    index = pd.Index(quantities.labels, name="quantity")
    rows = in_threads(row, list(range(len(index))))
    return pd.DataFrame(rows, index, ["estimate", "se", "lower", "upper", "p"])

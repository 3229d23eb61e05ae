"""Each parameter's p-value and interval, which hold in short samples and on bounds.

The interval holds the values v that a test of θ_j = v does not reject, and the p-value is that
test's at 0. The test is the score test at the null's fit (`null_fits.py`), or in a long sample the
Wald test. Near a bound it has the likelihood ratio's ordering (Feldman and Cousins 1998): it turns
one-sided as v reaches the bound, so that it keeps its level and no interval is empty.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from mwlse_jax.engine.derivatives.steps import feeds_back
from mwlse_jax.engine.plan import borrowing
from mwlse_jax.fitting.filtering import require_unchanged
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.fitting.scheduling import in_threads
from mwlse_jax.inference.bootstrap import parameter_ranges
from mwlse_jax.inference.hypotheses import unbounded
from mwlse_jax.inference.null_fits import (
    FAR,
    STEEPEST,
    cautious_roots,
    clear_misses,
    fit_near,
    has_a_statistic,
    holding,
    is_at,
    moved,
    nearer_nulls,
    roughly,
)
from mwlse_jax.inference.short_samples import nearly_normal

_MOST_TRIES = 10
_LEAST_GROWTH, _MOST_GROWTH = 1.02, 4.0  # of the distance from the estimate, while none is rejected
_INSIDE = 1 - 1e-6  # a limit stays short of a value that was rejected
_LEAST_SHARE = 0.05  # of a bracket, by which a step stays inside it


def evidence(z: np.ndarray, below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """|z|, as the normal quantile of its p-value when the null has bounds so far below and above.

    The statistic is z², less the square of the part of z that lies past a bound.
    """
    with np.errstate(all="ignore"):
        ratio = z**2 - np.maximum(-z - below, 0) ** 2 - np.maximum(z - above, 0) ** 2
        root = np.sqrt(np.maximum(ratio, 0))
        tails = [
            log_ndtr(-np.where(root <= room, root, (ratio + room**2) / (2 * room)))
            for room in (np.maximum(below, 0), np.maximum(above, 0))
        ]
        return np.where(np.isinf(z), np.inf, -ndtri_exp(np.logaddexp(*tails) - np.log(2)))


def crossing(
    excess: Callable[[np.ndarray, np.ndarray], np.ndarray],
    first: np.ndarray,
    room: np.ndarray,
    at_zero: float,
    rejected: tuple[np.ndarray, np.ndarray],
    tolerance: float,
) -> np.ndarray:
    """The distances at which `excess(chosen, distances)` turns positive; `room` if it does not.

    A secant search from `first`. `rejected` has distances that are known to be past it, or
    infinity, and their excess. It ends within `tolerance` of 0, with one more secant step.
    """
    low, at_low = np.zeros_like(first), np.full_like(first, at_zero)
    (high, at_high), going = map(np.array, rejected), room > 0
    tried = np.where(first < high, np.minimum(first, room), np.nan)
    for _ in range(_MOST_TRIES):
        with np.errstate(all="ignore"):
            share = np.nan_to_num(at_low / (at_low - np.where(np.isinf(at_high), -at_low, at_high)))
            inside = low + np.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE) * (high - low)
        tried = np.where(np.isnan(tried), inside, tried)
        if not going.any():
            break
        found = np.full_like(first, at_zero)
        found[going] = np.nan_to_num(excess(going, tried[going]), nan=at_zero, posinf=np.inf)
        with np.errstate(all="ignore"):
            secant = tried - found * (tried - low) / (found - at_low)
        accepted, close = going & (found <= 0), going & (np.abs(found) < tolerance)
        low, at_low = np.where(accepted, [tried, found], [low, at_low])
        high, at_high = np.where(going & ~accepted, [tried, found], [high, at_high])
        onward = np.where(secant > tried, secant, np.inf)
        onward = np.clip(onward, _LEAST_GROWTH * tried, _MOST_GROWTH * tried)
        # A secant that is nearly level says little about where the root is.
        close &= np.abs(secant - tried) < tolerance * tried
        ended = np.where(
            close, np.minimum(np.clip(secant, low, np.maximum(low, _INSIDE * high)), room), room
        )
        done = close | (accepted & (tried >= room))
        onward = np.where(np.isinf(high), np.minimum(onward, room), np.nan)
        tried, going = np.where(done, ended, np.where(going, onward, tried)), going & ~done
    with np.errstate(all="ignore"):
        tried = np.where(np.isnan(tried), (low + high) / 2, tried)
    return np.where((going & np.isinf(high)) | (room <= 0), room, tried)


# With more parameters, one fit tests a parameter of every series at once. Each null is then a
# little false for the others, which the statistic allows for, and the cost no longer grows with d.
MOST_TESTED_ALONE = 32
_MOST_STEPS_TOGETHER = 5  # of the solver, which would wait for the slowest series
# Within so many standard errors, only a bound can make a step lead away from the estimate.
_NEAR = 2.0
_SHIFTED = 0.5  # standard errors by which bounds move a score's root, for that to count
_OFF_THE_BOUND = 0.3  # standard errors
# How near to the critical value the search for a limit must come.
CLOSE, _CLOSE_TOGETHER, _CLOSE_IF_NORMAL = 0.15, 0.5, 1e-4


class Tested(NamedTuple):
    z: np.ndarray
    evidence: np.ndarray  # NaN where there is no test


@dataclass(frozen=True, eq=False)
class ParameterTests:
    """The tests of a fit's parameters, one by one. What has been computed is kept."""

    fit: FittedModel
    plain: bool  # whether to take the estimates as normal, whatever the sample and the bounds
    _intervals: dict[float, np.ndarray] = field(default_factory=dict)
    _misses: dict[int, float] = field(default_factory=dict)  # by place

    @cached_property
    def _usable(self) -> np.ndarray:
        return (self.fit.estimate.bse > 0) & self.fit.converged & (not self.fit.selected)

    @cached_property
    def _shrunk(self) -> np.ndarray:
        """Those whose estimates are pulled towards other series', and so say little about a 0."""
        fit = self.fit
        if fit.plan.kinds is None:
            return np.zeros(len(fit.names), bool)
        shared = fit.controls.spreads[fit.plan.kinds.of_parameters] == 0
        return borrowing(fit.plan, fit.controls) & (~shared | fit.recursion.params.intercepts)

    @cached_property
    def by_score(self) -> np.ndarray:
        """(m,): the parameters that get a score test."""
        # A false null adds autocorrelation, which a HAC covariance would take for noise.
        if self.plain or self.fit.plan.kinds is not None or self.fit.plan.cov_type == "hac":
            return np.zeros(len(self.fit.names), bool)
        return self._usable & ~nearly_normal(self.fit)

    @property
    def method(self) -> str:
        if not (self.plain or self._usable.any()):
            return "none"
        if not self.by_score.any():
            return "normal approximation"
        if (self.by_score == self._usable).all():
            return "score tests at each null's fit"
        return "normal approximation; score tests where a few rows decide"

    @cached_property
    def _ranges(self) -> np.ndarray:
        fit = self.fit
        return np.array(
            parameter_ranges(fit) if self._usable.any() else fit.recursion.params.bounds, float
        )

    @cached_property
    def _centre(self) -> np.ndarray:
        estimate = self.fit.estimate
        return estimate.params if self.fit.plan.kinds else unbounded(estimate)

    @cached_property
    def _feeds_back(self) -> np.ndarray:
        """(m,): the dynamic parameters, if past means act on later ones."""
        recursion = self.fit.recursion
        return recursion.params.dynamic & (feeds_back(recursion))

    def _groups(self, chosen: np.ndarray) -> list[np.ndarray]:
        """The `chosen` parameters, in the sets that are tested together."""
        owners, scored = self.fit.recursion.params.owners, np.flatnonzero(chosen & self.by_score)
        keys = -np.arange(1, len(owners) + 1)
        if self.fit.free.sum() > MOST_TESTED_ALONE:
            for owner in np.unique(owners[owners >= 0]):
                keys[owners == owner] = np.arange((owners == owner).sum())
        groups = [scored[keys[scored] == key] for key in np.unique(keys[scored])]
        normal = np.flatnonzero(chosen & ~self.by_score)
        return groups + [normal] * bool(len(normal))

    @cached_property
    def _usable_groups(self) -> list[np.ndarray]:
        return self._groups(self._usable)

    def _start(self, places: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The estimates, moved along their regression on the tested parameter of their series."""
        theta, influence = self.fit.estimate.params, self.fit.estimate.influence
        owners = self.fit.recursion.params.owners
        leader = np.zeros(self.fit.recursion.n + 1, int)
        leader[owners[places]] = np.arange(len(places))
        which = leader[owners]
        follows = (np.isin(owners, owners[places]) | (len(places) == 1)) & self._usable
        led = places[which]
        slopes = (influence * influence[:, led]).sum(0) / self.fit.estimate.bse[led] ** 2
        return moved(
            self.fit, np.where(follows, slopes * (values[which] - theta[led]), 0), self._ranges
        )

    def _at_the_null(self, places: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(2, places): the Newton steps from the null's fit, and their standard errors."""
        fit, fixed = self.fit, np.array(self.fit.controls.fixed)
        fixed[places], away = values, fit.estimate.params[places] - values
        controls = holding(fit, fixed, fit.free & ~np.isnan(fixed))
        own_errors = fit.estimate.bse[places]
        if len(places) > 1 and fit.plan.solver == "newton":
            controls = roughly(controls)._replace(maxiter=np.int32(_MOST_STEPS_TOGETHER))
        null = fit_near(fit, fit.plan, controls, self._start(places, values))
        if not has_a_statistic(null):
            if len(places) == 1:  # the data cannot occur under this null
                return np.array([np.copysign(np.inf, away), own_errors])
            found = np.empty((2, len(places)))
            for half in (slice(0, None, 2), slice(1, None, 2)):
                found[:, half] = self._at_the_null(places[half], values[half])
            return found
        # Fitting the other parameters shrinks the residuals. This is HC3 at their mean leverage.
        cells = np.count_nonzero(~np.isnan(fit.data.y[fit.recursion.lags :]))
        leverage = (fit.free.sum() - len(places)) / cells
        steps, errors = null.influence[:, places].sum(0), null.bse[places] / (1 - leverage)
        by_loss = cautious_roots(fit, null, places)
        misleads = fit.controls.quasi_first & (by_loss * errors > np.abs(steps))
        instead = [np.copysign(by_loss * own_errors, away), own_errors]
        return np.where(misleads | ~(errors > 0), instead, [steps, errors])

    def _centred(self, places: np.ndarray, values: np.ndarray) -> np.ndarray:
        """As `_at_the_null`, less the steps that it gives at the estimate."""
        found, estimate = self._at_the_null(places, values), self.fit.estimate
        if not self.fit.options.weighted:
            return found
        for group in self._usable_groups if self.by_score[places].all() else [places]:
            if np.isin(group, places).any() and not self._misses.keys() >= set(group):
                theta = estimate.params[group]
                steps, errors = self._at_the_null(group, theta)
                misses = clear_misses(steps, self._centre[group] - theta, errors)
                self._misses.update(zip(group, misses, strict=True))
        return np.array([found[0] - [self._misses[place] for place in places], found[1]])

    def _tested_at(self, places: np.ndarray, values: np.ndarray, by_score: bool) -> Tested:
        estimate = self.fit.estimate
        steps, errors = self._centre[places] - values, estimate.bse[places].astype(float)
        away = estimate.params[places] - values
        plain, shift = away / errors, np.abs(steps - away) / errors
        if scored := by_score or self.by_score[places].any():
            steps, errors = self._centred(places, values)
            # B = 0 leaves A to chance, and the score then misses dynamics that persist. A value a
            # little nearer to the estimate does not. On a bound, if that is rejected so is 0;
            # elsewhere its z is carried on to 0.
            own, z, side = estimate.bse[places], steps / errors, np.sign(away)
            on_bound = values == self._ranges[0, places]
            again = (on_bound | (values == 0)) & self._feeds_back[places] & (side * away > own)
            again &= (side * z < FAR) & (side * z + _OFF_THE_BOUND < side * away / own)
            if again.any():
                shifts = _OFF_THE_BOUND * side[again]
                nearer = np.divide(
                    *self._centred(places[again], values[again] + shifts * own[again])
                )
                z[again] = np.where(on_bound[again], np.fmax(z[again], nearer), nearer + shifts)
                steps = z * errors
        with np.errstate(all="ignore"):
            z, (lower, upper) = steps / errors, (self._ranges[:, places] - values) / errors
        # Bounds that hold put the estimate beside the root of z. No test rejects the estimate or
        # the values close to it, and least of all those towards the root.
        towards = (np.abs(plain) < _NEAR) & (z * away <= 0)
        # Nor is a test that was off centre, as its weights are unsettled, sharper than Wald's.
        missed = np.array([self._misses.get(place, 0) != 0 for place in places])
        limited = [towards | (missed & np.isfinite(z) & scored), shift > _SHIFTED]
        most = np.select(limited, [np.abs(plain), STEEPEST * np.abs(plain)], np.inf)
        z = np.copysign(np.minimum(np.abs(z), most), np.where(towards, away, z))
        return Tested(z, np.abs(evidence(z, -lower, upper)))

    def tested(self, places: np.ndarray, values: np.ndarray, *, by_score: bool = False) -> Tested:
        """The tests that the parameters at these places have these values."""
        found = np.array(self._tested_at(places, values, by_score))
        theta, errors = self.fit.estimate.params[places], self.fit.estimate.bse[places]
        distances = np.where(by_score | self.by_score[places], (values - theta) / errors, 0)
        while (faded := ~np.isnan(distances := nearer_nulls(distances, found[1]))).any():
            again = self._tested_at(places[faded], (theta + distances * errors)[faded], by_score)
            found[:, faded] = np.where(again.evidence > found[1, faded], again, found[:, faded])
        return Tested(*found)

    @cached_property
    def against_zero(self) -> Tested:
        fit, estimate = self.fit, self.fit.estimate
        with np.errstate(all="ignore"):  # an exact fit has errors of 0
            z = estimate.params / estimate.bse
        if self.plain:
            return Tested(z, np.abs(z))
        require_unchanged(fit)
        # Plainly false nulls are kept apart from the others.
        chosen, far = self._usable & ~self._shrunk, np.abs(z) > FAR
        # An intercept's bound is a hair above 0.
        on_zero = estimate.on_bound & (self._ranges[0] == 0) & is_at(fit, 0)
        at_zero = chosen & ((estimate.params == 0) | on_zero)
        # A model whose range excludes 0 has no test of it.
        chosen &= ~at_zero & (self._ranges[0] <= 0) & (self._ranges[1] >= 0)
        groups = self._groups(chosen & far) + self._groups(chosen & ~far)
        found = np.full((2, len(z)), np.nan)
        tests = in_threads(lambda places: self.tested(places, np.zeros(len(places))), groups)
        for places, test in zip(groups, tests, strict=True):
            found[:, places] = test
        return Tested(*np.where(at_zero, 0, found))

    @property
    def pvalues(self) -> np.ndarray:
        return 2 * ndtr(-self.against_zero.evidence)

    def _limits(self, critical: float, job: tuple[np.ndarray, int]) -> np.ndarray:
        """The lower limits of these parameters if the side is −1, and the upper ones if it is 1."""
        (places, side), estimate = job, self.fit.estimate
        theta, bound = estimate.params[places].astype(float), self._ranges[int(side > 0), places]

        def excess(chosen: np.ndarray, distances: np.ndarray) -> np.ndarray:
            values = np.clip(theta[chosen] + side * distances, *self._ranges[:, places[chosen]])
            return self.tested(places[chosen], values).evidence - critical

        # The test of 0 is known, and the interval must agree with it.
        at_zero = np.where(side * theta < 0, self.against_zero.evidence[places] - critical, np.nan)
        rejected = np.where(at_zero > 0, np.abs(theta), np.inf), at_zero
        room, first = np.maximum(side * (bound - theta), 0), critical * estimate.bse[places]
        tolerance = _CLOSE_TOGETHER if len(places) > 1 else CLOSE
        tolerance = tolerance if self.by_score[places].any() else _CLOSE_IF_NORMAL
        reach = np.where((at_zero <= 0) & (bound == 0), 0, room)
        distances = crossing(excess, first.astype(float), reach, -critical, rejected, tolerance)
        distances = np.where(at_zero <= 0, np.maximum(distances, np.abs(theta)), distances)
        return np.where(distances >= room, bound, theta + side * distances)

    def intervals(self, alpha: float) -> np.ndarray:
        """(m, 2): the lower and the upper limits."""
        estimate, critical = self.fit.estimate, ndtri(1 - alpha / 2)
        if self.plain:
            return estimate.params[:, None] + critical * estimate.bse[:, None] * [-1, 1]
        if alpha not in self._intervals:
            limits, _ = np.full((len(estimate.params), 2), np.nan), self.against_zero
            jobs = [(places, side) for places in self._usable_groups for side in (-1, 1)]
            found = in_threads(partial(self._limits, critical), jobs)
            for (places, side), own in zip(jobs, found, strict=True):
                limits[places, int(side > 0)] = own
            self._intervals[alpha] = limits
        return self._intervals[alpha]


def parameter_tests(fit: FittedModel, *, plain: bool) -> ParameterTests:
    plain = plain and not fit.plan.sparse
    return fit.derived.setdefault(("parameter tests", plain), ParameterTests(fit, plain))

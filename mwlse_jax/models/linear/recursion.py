"""The recursion ν_t = c + Σ_j A_j ν_{t-j} + Σ_k B_k h(Y_{t-k}) + D x_t and its derivatives."""

from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mwlse_jax.core.xla.settings import on_a_cpu
from mwlse_jax.core.xla.small_matrices import column_sums, inner, product
from mwlse_jax.engine.derivatives.jacobian import Jacobian, Linearization, Slots
from mwlse_jax.engine.derivatives.linear_filter import LinearFilter
from mwlse_jax.engine.derivatives.steps import Adjoint, jacobian_width
from mwlse_jax.engine.recursion import Parameters, Regression
from mwlse_jax.engine.sample import Row, Sample, lagged, led, masked_mean
from mwlse_jax.models.lagged import History
from mwlse_jax.models.linear.blocks import NEGATIVE, WINDOW, Block, Matrices
from mwlse_jax.models.linear.starts import linear_limits, linear_starts
from mwlse_jax.models.terms import combine


def _side_by_side(parts: list[Array], active: Array, rows: int = 1) -> Array:
    """(T, 1 or n, ·) arrays joined along the last axis, with zeros in the inactive rows."""
    rows = max(rows, *(part.shape[1] for part in parts))
    joined = jnp.concatenate(
        [jnp.broadcast_to(part, (len(part), rows, part.shape[2])) for part in parts], axis=2
    )
    return jnp.where(active[:, None, None], joined, 0)


def _window_means(values: Array, rows: int) -> Array:
    """Row t holds the mean of the `rows` before it. The first rows only condition."""
    sums = lax.reduce_window(values, 0.0, lax.add, (rows, 1), (1, 1), ((rows, -1), (0, 0)))
    return sums / rows


class LinearRecursion(Matrices, Adjoint):
    """Runs the blocks: as one linear filter where that is possible, else step by step."""

    regressed = "DS"  # the blocks that are added to the intercept

    @cached_property
    def params(self) -> Parameters:
        symbols = np.concatenate([[one.symbol] * one.term.slots.size for one in self.blocks])
        dynamic, constant = np.isin(symbols, list("AB")), self.blocks[0].parameters
        lower = np.where(np.isin(symbols, list("DS")) | self.signed, -np.inf, 0)
        # An intercept is the mean's base where the covariates are 0, which may be far from any row.
        for block in self.among("D"):
            lower[constant[(block.parameters >= 0).any(1)]] = -np.inf
        regressions = []
        if slopes := self.among(self.regressed):
            columns = slice(self.columns(slopes[0]).start, self.columns(slopes[-1]).stop)
            places = np.hstack([constant, *(block.parameters for block in slopes)])
            regressions.append(Regression(places, columns))
        return Parameters(
            names=self.names,
            starts=partial(linear_starts, self),
            lower=lower,
            upper=np.full(len(lower), np.inf),
            owners=self.slots.owners,
            intercepts=symbols == "c",
            dynamic=dynamic,
            prepare=lambda theta: [one.term.slots.fill(theta[one.place]) for one in self.blocks],
            limits=partial(linear_limits, self),
            regressions=tuple(regressions),
            feedback=np.where(dynamic[self.slots.index], self.slots.index, -1),
            from_matrices=self.from_matrices,
            nonnegative=not self.signed,
            free_signs=self.signed and self.link.name == "identity",
        )

    def _fed_back_blocks(self, gaps: bool) -> list[Block]:
        # In a gap a fitted mean stands in for the observation, so B carries past predictors too.
        return self.among("AB" if gaps else "A")

    def row_slots(self, gaps: bool) -> Slots | None:
        apart = all(block.term.diagonal for block in self._fed_back_blocks(gaps))
        return self.slots if apart and self.family.groups == 1 else None

    def is_linear(self) -> bool:
        return self.link.name == "identity"

    def carried_lags(self, gaps: bool) -> tuple[int, ...]:
        return tuple(sorted({lag for block in self._fed_back_blocks(gaps) for lag in block.reach}))

    def unstack(self, filled: Array) -> list[Array]:
        """(n, w) slot values, cut into the blocks."""
        ends = np.cumsum([block.term.index.shape[1] for block in self.blocks])
        return jnp.split(filled, ends[:-1].tolist(), axis=1)

    def advance(self, prepared: list[Array], history: History, row: Row) -> Array:
        total = prepared[0][:, 0]
        for block, filled in zip(self.blocks[1:], prepared[1:], strict=True):
            if block.symbol in "DS":
                regressors = row.exog[None, :, self.columns(block)]
            else:
                past = history.means if block.symbol == "A" else history.observations
                last = past[: block.lag].mean(0) if block.kind == WINDOW else past[block.lag - 1]
                regressors = block.term.regressors(self._if_signed(block, last, row.exog)[None])
            total = total + combine(regressors, filled)[0]
        return row.shifted(total)

    def _if_signed(self, block: Block, past: Array, exog: Array | None) -> Array:
        if block.kind != NEGATIVE:
            return past
        assert exog is not None
        return past * exog[..., self.sign_column]

    def regressors(self, block: Block, sample: Sample, means: Array | None) -> Array:
        """(T, n or 1, w): what the block's slots multiply in each row."""
        if block.symbol == "c":
            return jnp.ones((len(sample.y), 1, 1), sample.y.dtype)
        if block.symbol in "DS":
            assert sample.exog is not None
            return sample.exog[..., self.columns(block)]
        source = self.link.transform(sample.y, sample.size) if block.symbol == "B" else means
        assert source is not None
        past = (
            _window_means(source, block.lag) if block.kind == WINDOW else lagged(source, block.lag)
        )
        return block.term.regressors(self._if_signed(block, past, sample.exog))

    def _is_filter(self, gaps: bool) -> bool:
        """Whether ν is a linear filter of known inputs, which is much faster than a scan."""
        return not self._fed_back_blocks(gaps) or (self.link.affine and not gaps)

    def _filter(self, prepared: list[Array]) -> LinearFilter:
        feedback = [
            (b, filled) for b, filled in zip(self.blocks, prepared, strict=True) if b.symbol == "A"
        ]
        matrices = tuple(
            filled[:, 0] if b.term.diagonal else b.term.matrix(filled) for b, filled in feedback
        )
        return LinearFilter(tuple(block.lag for block, _ in feedback), matrices)

    def predictors(self, theta: Array, sample: Sample) -> Array:
        if not self._is_filter(sample.observed is not None):
            return super().predictors(theta, sample)
        prepared = self.params.prepare(theta)
        inputs = sum(
            combine(self.regressors(block, sample, None), filled)
            for block, filled in zip(self.blocks, prepared, strict=True)
            if block.symbol != "A"
        )
        inputs = jnp.where(sample.active[:, None], inputs, self.link.predictor(sample.init))
        return self._filter(prepared).run(inputs, sample.active)

    def linearize(self, theta: Array, predictors: Array, sample: Sample) -> Linearization:
        if not self._is_filter(sample.observed is not None):
            return super().linearize(theta, predictors, sample)
        slots = (
            self.slots if jacobian_width(self, sample.observed is not None) < self.size else None
        )
        feedback = self._filter(self.params.prepare(theta))
        regressors = [self.regressors(block, sample, predictors) for block in self.blocks]
        if slots is None:
            jacobian = self._dense_jacobian(feedback, regressors, sample.active)
        else:
            jacobian = Jacobian(
                feedback.run(_side_by_side(regressors, sample.active, self.n), sample.active), slots
            )
        return Linearization(
            jacobian, lambda cells: self._curvature(feedback, jacobian, cells, sample)
        )

    def has_adjoint(self, sample: Sample) -> bool:
        return self._is_filter(sample.observed is not None) and bool(self.among("A"))

    def pullback(self, theta: Array, predictors: Array, sample: Sample, cells: Array) -> Array:
        backward = self._filter(self.params.prepare(theta)).transposed()
        adjoint = backward.run(cells, sample.active, reverse=True)
        regressors = [self.regressors(block, sample, predictors) for block in self.blocks]
        design = _side_by_side(regressors, sample.active)
        if design.shape[1] == 1:
            return self.slots.collect(inner(adjoint, design[:, 0]))
        return self.slots.collect(column_sums(design, adjoint[..., None]))

    def _dense_jacobian(
        self, feedback: LinearFilter, regressors: list[Array], active: Array
    ) -> Jacobian:
        """J_t = Z_t + Σ A_j J_{t-j}, where Z_t has the regressors in θ's columns."""
        pairs = [
            block.term.by_parameter(part)
            for block, part in zip(self.blocks, regressors, strict=True)
        ]
        pattern = jnp.asarray(
            np.concatenate([mask for _, mask in pairs], axis=1), regressors[0].dtype
        )
        values = feedback.run(
            _side_by_side([part for part, _ in pairs], active), active, source=lambda z: z * pattern
        )

        def backward_gram(matrices: Array) -> Array:
            """Σ J_t'M_tJ_t as Σ Z_t'G_t with a sparse Z: G_t = M_tJ_t + Σ A_j'G_{t+j}."""
            adjoint = feedback.transposed().run(
                (matrices, values), active, source=lambda row: product(*row), reverse=True
            )
            design = _side_by_side(regressors, active)
            if design.shape[1] == 1:
                rows = (
                    inner(design, adjoint.reshape(len(design), -1))
                    .reshape(-1, self.n, self.size)
                    .swapaxes(0, 1)
                )
            else:
                rows = jnp.einsum("tia,tim->iam", design, adjoint)
            gram = self.slots.collect(rows)
            return (gram + gram.T) / 2

        # For each entry of J, a plain product takes `size` multiplications, and the backward one
        # takes these, each about twice as slow. An accelerator's products are quicker still.
        backward = self.n * (1 + len(feedback.lags)) + self.slots.index.shape[1]
        pays = self.size > (2 if on_a_cpu() else 4) * backward
        return Jacobian(values, backward_gram=backward_gram if pays else None)

    def _curvature(
        self, feedback: LinearFilter, jacobian: Jacobian, cells: Array, sample: Sample
    ) -> Array:
        """The adjoint times the lagged Jacobian, as only A_j ν_{t-j} is not linear in θ."""
        width, parts = jacobian.values.shape[2], []
        if not feedback.lags:
            return jnp.zeros(
                (width, width) if jacobian.slots is None else (self.n, width, width), cells.dtype
            )
        adjoint = jnp.where(
            sample.active[:, None], feedback.transposed().run(cells, sample.active, reverse=True), 0
        )
        for block in self.blocks:
            if block.symbol != "A":
                parts.append(jnp.zeros((*block.term.index.shape, width), cells.dtype))
                continue
            ahead = led(adjoint, block.lag)
            past = block.term.regressors(jacobian.values)
            if past.shape[1] == 1:
                parts.append(inner(ahead, past.reshape(len(past), -1)).reshape(self.n, -1, width))
            else:
                parts.append(column_sums(past, ahead[..., None, None]))
        if jacobian.slots is None:
            half = jnp.concatenate(
                [b.term.slots.collect(part) for b, part in zip(self.blocks, parts, strict=True)]
            )
        else:
            half = jnp.concatenate(parts, axis=1)
        return half + half.swapaxes(-1, -2)

    def comparable(self, filled: Array, sample: Sample, level: Array, shared: Array) -> Array:
        """The intercept becomes the gap between the level's ν and ν after a typical past."""
        link, target, prepared = self.link, self.link.predictor(level), self.unstack(filled)
        past = link.transform(level, 1.0)
        if link.curved:
            past = jnp.where(
                sample.used.any(0), sample.average(link.transform(sample.y, sample.size)), past
            )
        history = History(
            jnp.tile(link.feedback(target), (self.lags, 1)), jnp.tile(past, (self.lags, 1))
        )
        usual = None if sample.exog is None else sample.usual(sample.exog)
        gap = self.advance(prepared, history, Row(usual)) - target
        if not link.in_data_units or self.family.of_probabilities:
            return jnp.concatenate([gap[:, None], filled[:, 1:]], axis=1)
        # Effects in the data's units count as shares of the level. Counts have the same unit in all
        # series, so a cross effect is scaled by the panel's level. Other positive data are scaled
        # by the source's own.
        unit = (level / jax.vmap(jax.grad(link.mean))(target))[:, None]
        sources = level if self.family.of_amounts else jnp.full_like(level, level.mean())
        relative = [gap[:, None] / unit]
        for block, values in zip(self.blocks[1:], prepared[1:], strict=True):
            if block.symbol in "AB":
                relative.append(
                    jnp.where(block.term.own, values, values * sources[block.term.sources] / unit)
                )
            else:
                relative.append(
                    values if block.symbol == "S" and link.name == "identity" else values / unit
                )
        return jnp.where(
            shared & (np.arange(filled.shape[1]) > 0), filled, jnp.concatenate(relative, axis=1)
        )

    def carryover(self, filled: Array, sample: Sample) -> Array:
        """A series' own A at each lag, times each regressor's autocorrelation at that lag.

        Past observations are left out: net of the intercept and the seasons, they have little.
        """

        def autocorrelations(block: Block, lag: int) -> Array:
            if block.symbol in "cAB" or (block.symbol == "S" and self.link.name == "identity"):
                return jnp.full(block.term.index.shape, block.symbol == "c", filled.dtype)
            values, rows = self.regressors(block, sample, None), sample.active[:, None, None]
            values = jnp.where(rows, values - masked_mean(values, rows), 0)
            ratios = jnp.nan_to_num((values[lag:] * values[:-lag]).sum(0) / (values**2).sum(0))
            return jnp.broadcast_to(ratios, block.term.index.shape)

        total = jnp.zeros_like(filled)
        for block, values in zip(self.blocks, self.unstack(filled), strict=True):
            if block.symbol == "A":
                own = (values * block.term.own).sum(1, keepdims=True)
                total += own * jnp.concatenate(
                    [autocorrelations(other, block.lag) for other in self.blocks], axis=1
                )
        return total

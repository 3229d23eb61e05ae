"""What a reader of many fits must be told."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from mwlse_jax.base.errors import ConvergenceWarning, listing, warn
from mwlse_jax.base.status import Status

_MOST_CAUSES = 10  # in a note


def _failure_counts(status: np.ndarray) -> str:
    """How many fits ended in each kind of failure."""
    codes, counts = np.unique(status[status != 0], return_counts=True)
    return "; ".join(
        f"{count}: {Status(code).message}" for code, count in zip(codes, counts, strict=True)
    )


def batch_failures(status: np.ndarray, what: str) -> list[str]:
    failed = np.flatnonzero(status != 0)
    if not len(failed):
        return []
    causes = _failure_counts(status)
    return [
        f"{len(failed)} of {len(status)} {what} did not converge (numbers {listing(failed)}). "
        f"{causes}."
    ]


def batch_concerns(
    names: Sequence[str], unidentified: np.ndarray, starts_disagree: np.ndarray
) -> Iterator[str]:
    count = len(unidentified)
    if unidentified.any():
        yield (
            f"In {unidentified.any(1).sum()} of {count} fits some parameters are not identified "
            f"and have NaN standard errors: {listing(np.array(names)[unidentified.any(0)])}."
        )
    if starts_disagree.any():
        yield (
            f"In {starts_disagree.sum()} of {count} fits the starts ended at different minima; the "
            "lowest is kept."
        )


def adjustments(count: int, adjusted: np.ndarray, floored: np.ndarray, what: str) -> Iterator[str]:
    if adjusted.any():
        yield (
            f"In {adjusted.sum()} of {count} {what} a first-stage mean or the correlation was "
            "moved into range to build the weights."
        )
    if floored.any():
        yield (
            f"In {floored.sum()} of {count} {what} a floor kept the means of rows that are always "
            "0 from vanishing."
        )


def failure_causes(status: np.ndarray, raised: Mapping[int, str], *, own: bool) -> dict[str, int]:
    """Each distinct message with its count, the commonest first. `raised` is by replication."""
    messages = {code: code.message for code in Status}
    if own:
        messages[Status.NOT_FINITE] = "it gave no finite estimates"
    failed = np.flatnonzero(status != 0).tolist()
    return dict(Counter(raised.get(one) or messages[status[one]] for one in failed).most_common())


def study_failures(causes: Mapping[str, Mapping[str, int]], replications: int) -> list[str]:
    notes = []
    for name, own in causes.items():
        texts = [f"{count}: {message.rstrip('.')}" for message, count in own.items()]
        more = [f"and {len(texts) - _MOST_CAUSES} other messages"] * (len(texts) > _MOST_CAUSES)
        notes += [
            f"{name} failed in {sum(own.values())} of {replications} replications, which its "
            f"figures leave out. {'; '.join(texts[:_MOST_CAUSES] + more)}."
        ] * bool(own)
    return notes


def unidentified_in_study(name: str, unidentified: np.ndarray, *, own: bool) -> Iterator[str]:
    fault = "gave a missing or negative variance" if own else "left a parameter unidentified"
    if count := unidentified.any(1).sum():
        yield f"{name} {fault} in {count} replications; such an interval counts as not covering."


def study_legend(baseline: str) -> str:
    return f"Efficiency is MSE({baseline}) / MSE(estimator), and se its Monte Carlo standard error."


def warn_of(failures: Iterable[str], concerns: Iterable[str]) -> None:
    for note in failures:
        warn(note, ConvergenceWarning)
    for note in concerns:
        warn(note)


def exploded_paths(count: int) -> list[str]:
    return [
        f"The forecast ran away, or a mean left its range, at {count} origins, "
        "which are left out of the scores."
    ] * bool(count)


def warned_statistics(names: Sequence[str], warned: Mapping[str, np.ndarray]) -> Iterator[str]:
    for estimator, flags in warned.items():
        for name, count in zip(names, flags.sum(0), strict=True):
            if count:
                yield (
                    f"{name} warned in {count} replications of {estimator}; run it on one fit to "
                    "see why."
                )

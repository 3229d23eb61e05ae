"""What a reader of many fits must be told."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from mwlse_jax.base.errors import ConvergenceWarning, listing, warn
from mwlse_jax.base.status import Status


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


def study_failures(statuses: Mapping[str, np.ndarray], own: Sequence[str]) -> list[str]:
    """The `own` estimators are the user's."""
    notes = []
    for name, status in statuses.items():
        theirs = (status == Status.NOT_FINITE) & (name in own)
        causes = [_failure_counts(status[~theirs])] if status[~theirs].any() else []
        causes += [f"{theirs.sum()}: it raised, or gave no finite estimates"] * bool(theirs.any())
        notes += [
            f"{name} failed in {(status != 0).sum()} of {len(status)} replications, which its "
            f"figures leave out. {'; '.join(causes)}."
        ] * bool(causes)
    return notes


def unidentified_in_study(name: str, unidentified: np.ndarray, *, own: bool) -> Iterator[str]:
    fault = "gave a missing or negative variance" if own else "left a parameter unidentified"
    if count := unidentified.any(1).sum():
        yield f"{name} {fault} in {count} replications; such an interval counts as not covering."


def study_legend(baseline: str) -> str:
    return (
        f"Efficiency is MSE({baseline}) / MSE(estimator), and se its Monte Carlo standard error. "
        "Coverage is that of 95% intervals."
    )


def warn_of(failures: Iterable[str], concerns: Iterable[str]) -> None:
    for note in failures:
        warn(note, ConvergenceWarning)
    for note in concerns:
        warn(note)


def exploded_paths(count: int) -> list[str]:
    return [
        f"The simulated paths exploded, or a mean left its range, at {count} origins, "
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

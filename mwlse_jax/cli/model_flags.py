"""The model of `mwlse fit`, from its flags."""

import argparse
import inspect
from pathlib import Path
from typing import Any

import pandas as pd

from mwlse_jax.cli import flags
from mwlse_jax.core.errors import InputError, listing
from mwlse_jax.engine.families import family_of
from mwlse_jax.engine.model import Model
from mwlse_jax.engine.options import ESTIMATORS
from mwlse_jax.io.files.grid import Dialect, read_content, read_grid, rows_of
from mwlse_jax.io.reshaping.cells import as_text
from mwlse_jax.models.endemic_epidemic.statement import WEIGHTS
from mwlse_jax.models.network import Network

_EPIDEMIC_PARTS = ("own", "neighbours")
# The model, and a GLARMA's family, for the family that the values look like.
_BY_VALUES = {
    "bernoulli": ("binary", "binomial"),
    "poisson": ("ingarch", "poisson"),
    "exponential": ("acd", "exponential"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    model = flags.add_model(
        parser,
        "binary for 0/1 data, ingarch for whole numbers, else acd",
        ("full", "diagonal", "scalar", "network"),
        "diagonal",
    )
    model.value("--network PATH", "an edge list with a header; makes --B network the default", Path)
    model.switch("--undirected", "add the reverse of every edge", "directed", to=False)
    model.switch("--directed", "take the edges one way, as they are listed")
    model.switch("--auto", "forecast with a pool of models that suit most data")
    model.value("--maximum VALUE", "with --auto: the highest possible, such as 100", float)
    flags.add_estimation(parser).choice(
        "--estimator", ESTIMATORS, "default: adaptive; mwlse is the paper's"
    )
    parts = flags.Group(
        parser,
        "parts of --model endemic-epidemic (--seasons, --trend and --intercept are the endemic "
        "part's)",
    )
    parts.choice("--weights", [word.replace(" ", "-") for word in WEIGHTS], "default: as-given")
    for part in _EPIDEMIC_PARTS:
        parts.choice(
            f"--{part}",
            ("common", "separate", "none"),
            "the part's intercept, or none to leave it out",
        )
        parts.value(f"--{part}-seasons PERIOD[:K]...", "as --seasons, for this part", flags.season)
        parts.value(f"--{part}-exog NAME...", "those of --exog that go into this part")


def network_of(arguments: argparse.Namespace, series: pd.Index) -> Network | None:
    if arguments.network is None:
        if "network" in (arguments.A, arguments.B):
            raise InputError(
                "A network structure needs its edge list. Name the file with --network."
            )
        return None
    dialect = Dialect(encoding=arguments.encoding)
    grid = read_grid(arguments.network, read_content(arguments.network), dialect)
    rows = [list(map(as_text, cells)) for _, cells in rows_of(grid.below(0)) if cells]
    return Network(rows[bool(rows) and rows[0][0] not in series :], directed=arguments.directed)


def _parts(arguments: argparse.Namespace) -> dict[str, Any]:
    options: dict[str, Any] = (
        {"weights": arguments.weights.replace("-", " ")} if arguments.weights else {}
    )
    for part in _EPIDEMIC_PARTS:
        intercept, seasons, exog = (
            getattr(arguments, part + ending) for ending in ("", "_seasons", "_exog")
        )
        stated = {"intercept": intercept, "seasons": seasons, "exog": flags.names(exog)}
        if stated := {key: value for key, value in stated.items() if value}:
            options[part] = intercept != "none" and stated
    return options


def missing(arguments: argparse.Namespace) -> str:
    return arguments.missing or ("skip" if arguments.auto else "raise")


def fit_options(arguments: argparse.Namespace) -> dict[str, Any]:
    return flags.fit_options(arguments) | {
        "estimator": arguments.estimator or "adaptive",
        "missing": missing(arguments),
    }


def pool_options(arguments: argparse.Namespace, y: pd.DataFrame) -> dict[str, Any]:
    """The options of `auto_fit`."""
    stated = (
        flags.model_options(arguments)
        | flags.fit_options(arguments)
        | _parts(arguments)
        | flags.given(arguments, ("estimator",))
    )
    if arguments.trials:
        raise InputError("--auto takes no --trials. Use --model binary or glarma.")
    seasons = stated.pop("seasons", None)
    families = {None: None, "ingarch": "counts", "acd": "positive", "binary": "binary"}
    if stated or arguments.model not in families:
        raise InputError(
            f"--auto chooses {listing(stated) or 'the form of the model'} itself. Leave that out, "
            "or leave out --auto."
        )
    return {
        "network": network_of(arguments, y.columns),
        "seasons": seasons,
        "family": families[arguments.model],
        "missing": missing(arguments),
        "maximum": arguments.maximum,
    }


def model_of(arguments: argparse.Namespace, y: pd.DataFrame) -> Model:
    if arguments.maximum is not None:
        raise InputError("--maximum is for --auto. For successes out of a number, use --trials.")
    options = flags.model_options(arguments)
    parts = _parts(arguments)
    network = network_of(arguments, y.columns)
    values = y.select_dtypes("number").to_numpy(float)
    usual, family = _BY_VALUES["bernoulli" if arguments.trials else family_of(values)]
    kind = arguments.model or usual
    accepted = inspect.signature(flags.MODELS[kind]).parameters.keys() | {"S"}
    if stray := [f"--{name.replace('_', '-')}" for name in options if name not in accepted]:
        remedy = "Use --own and --neighbours" if kind == "endemic-epidemic" else "See --model"
        raise InputError(f"{listing(stray)} does not apply to the {kind} model. {remedy}.")
    if kind == "endemic-epidemic":
        endemic = {"effects": "separate"} if options.pop("S", None) == "full" else None
        return flags.MODELS[kind](network=network, endemic=endemic, **options, **parts)
    if parts:
        raise InputError(f"The flags for {listing(parts)} belong to --model endemic-epidemic.")
    if kind == "glarma":
        if network is not None:
            raise InputError("A GLARMA has no cross effects, so it takes no --network.")
        return flags.MODELS[kind](**{"family": family} | options)
    if network is not None:
        options = {
            name: network if value == "network" else value
            for name, value in ({"B": "network"} | options).items()
        }
    return flags.MODELS[kind](**options)

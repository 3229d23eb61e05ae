"""Defaults that can be told from the same value given by the user, which `estimator="adaptive"` must respect."""


class DefaultWord(str):
    pass


class DefaultNumber(int):
    pass


def stated(**options: object) -> dict[str, object]:
    """The options that the user gave."""
    return {name: value for name, value in options.items() if not isinstance(value, DefaultWord | DefaultNumber)}

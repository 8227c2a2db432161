"""Modules as plain data, for model files and for telling one study from another."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from covest_jax.core.parameters import Parameterized


def as_words(values: Any) -> Any:
    """JSON has no infinity and no NaN, so they become words."""
    if isinstance(values, list):
        return [as_words(value) for value in values]
    return values if math.isfinite(values) else str(values)


def _is_implied(field: dataclasses.Field, value: Any) -> bool:
    if "derived" in field.metadata:
        return True
    plain = isinstance(value, bool | str | None)
    return plain and type(value) is type(field.default) and value == field.default


def describe(node: Any, foreign: Callable[[Any], Any]) -> Any:
    """Describe a module by dictionaries, lists and numbers. `foreign` handles anything else.

    Options at their defaults are left out, so adding one changes no earlier description.
    """
    if isinstance(node, Parameterized):
        fields = ((field, getattr(node, field.name)) for field in dataclasses.fields(node))
        kept = {
            f.name: describe(value, foreign) for f, value in fields if not _is_implied(f, value)
        }
        return {"type": type(node).__name__, **kept}
    if isinstance(node, tuple | list):
        return [describe(part, foreign) for part in node]
    if eqx.is_array(node) or isinstance(node, float):
        return as_words(np.asarray(node).tolist())
    return node if isinstance(node, bool | int | str | None) else foreign(node)

"""Running a verb on each of several series, which may differ in length."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from covest_jax.estimators.stages import Stages
from covest_jax.kalman.gaussian import Gaussian
from covest_jax.model.given import layout_of
from covest_jax.model.record import AllTimes, as_records, lists_arrays, lists_series

Own = TypeVar("Own", bound=Stages)
Method = TypeVar("Method", bound=Callable[..., object])


def bound_to_samples(estimator: Own, y: Any, t: AllTimes, inputs: Any) -> Own:
    """Show an estimator the inputs of these samples, or of the first series in a list."""
    if inputs is None or not estimator._reads_inputs:
        return estimator
    first, rows = (y[0], inputs[0]) if lists_series(y, t) else (y, inputs)
    return estimator.bound(rows, layout_of(np.shape(getattr(first, "y", first))))


def over_series(verb: Method) -> Method:
    """Let a method take lists of series and return a list.

    Any other argument that lists arrays, such as `at`, gives one to each series.
    """

    @functools.wraps(verb)
    def method(self: Stages, y: Any, t: AllTimes = None, *more: object, **keywords: Any) -> object:
        def own(given: Any, number: int) -> Any:
            is_list = isinstance(given, list | tuple) and given and isinstance(given[0], Gaussian)
            if not is_list and not lists_arrays(given):
                return given
            if len(given) != len(y):
                raise ValueError(f"y lists {len(y)} series, but another list has {len(given)}.")
            return given[number]

        self = bound_to_samples(self, y, t, keywords.get("inputs"))
        records = as_records(self.model, y, t)
        if records is None:
            return verb(self, y, t, *more, **keywords)
        results = []
        for number, record in enumerate(records):
            arguments = [own(given, number) for given in more]
            named = {name: own(given, number) for name, given in keywords.items()}
            results.append(verb(self, record, None, *arguments, **named))
        return results

    return cast(Method, method)

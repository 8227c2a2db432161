"""`monte_carlo`: any number of trials, a chunk at a time, on every device."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from tqdm.auto import tqdm

from covest_jax.core.arrays import Numbers, whole_number
from covest_jax.core.devices import outside_any_mesh
from covest_jax.core.io import PathLike
from covest_jax.core.progress import bar_options
from covest_jax.core.times import Times
from covest_jax.core.unstable import multihost
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.verbs import Count
from covest_jax.model.model import Model
from covest_jax.studies import checkpoints
from covest_jax.studies.checkpoints import Progress
from covest_jax.studies.chunk import chunk_sums
from covest_jax.studies.design import Baseline, Design, Simulator
from covest_jax.studies.statistics import Study

Entry = Estimator | Baseline

_VALUES_PER_CHUNK = 1_000_000
_MOST_TRIALS = 2**31 - 2**24


@outside_any_mesh
def monte_carlo(
    estimator: Entry | Sequence[Entry] | Mapping[Any, Entry],
    truth_model: Model | Simulator,
    t: Times,
    *,
    trials: int,
    key: PRNGKeyArray,
    verb: str = "filter",
    chunk_size: int | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 5.0,
    progress: bool | None = None,
    lag: Count | None = None,
    index: Count | None = None,
    length: int | None = None,
    at: Times = None,
    throw: bool | None = None,
    inputs: Numbers | None = None,
    target: Numbers | None = None,
) -> Any:
    """Measure an estimator's errors on trials drawn from `truth_model`.

    Trial i is drawn with `jax.random.fold_in(key, i)`, so the chunk size and the number of
    devices change nothing but rounding. Memory does not grow with `trials`.

    Args:
        estimator: one, or a list or dictionary of them to compare on the same draws. Any may be
            a function of one trial's `(y, t)`, which gives the means or an `Estimate`.
        truth_model: a `Model`, or a function of a key that gives a `Trial`, `(signal, observed)`
            or `(signal, observed, inputs)`. For "predict", that signal is the one at `at`.
            Functions written with NumPy work too, one trial at a time.
        t: the times of the samples.
        trials: how many to draw.
        key: the random key.
        verb: the method to study: "filter", "smooth", "fixed_lag", "fixed_point" or "predict".
        chunk_size: the trials in memory at once, over all devices.
        checkpoint: a file in which progress is kept. If it exists, the study resumes from it.
        checkpoint_seconds: the time between two writes of that file.
        progress: whether to show a bar. By default, only on a terminal.
        lag: the argument of "fixed_lag".
        index: the argument of "fixed_point".
        length: the number of entries of "fixed_point".
        at: the times of "predict".
        throw: whether an estimator that fails raises, or gives a `Study` of NaN whose `status`
            says why. By default each estimator decides.
        inputs: the known inputs of a `LinearSystem`, of shape (N, k).
        target: a matrix L, to measure the error in L·x.

    Returns:
        A `Study`, or a list or dictionary of them.

    Examples:
        >>> model, t = cj.Model(cj.kernels.Constant(1.0), cj.White(1.0)), cj.Grid(1.0, 3)
        >>> study = cj.monte_carlo(cj.Discrete(model), model, t, trials=9000, key=jax.random.key(0))
        >>> print(study.variance.round(2), study.calibration.round(1))
        [0.5  0.33 0.25] [1. 1. 1.]
    """
    several: Any = estimator if isinstance(estimator, Mapping | Sequence) else [estimator]
    listed = list(several.values() if isinstance(several, Mapping) else several)
    arguments = {"lag": lag, "index": index, "length": length, "at": at}
    design = Design.of(listed, truth_model, t, key, verb, arguments, inputs, target)
    trials = whole_number(trials, "trials", 2)
    if trials > _MOST_TRIALS:
        raise ValueError(f"A study holds at most {_MOST_TRIALS:,} trials. Split it over keys.")
    devices = jax.device_count()
    if chunk_size is None:
        models = [getattr(part, "model", part) for part in (design.truth, *design.estimators)]
        # With a simulator's own inputs, an observation function has not shown its shape yet.
        known = [m for m in models if isinstance(m, Model)]
        sizes = [max(1 if m.waits_for_inputs else m.channels, m.outputs**2) for m in known]
        width = len(design.timeline) * max(sizes, default=1)
        chunk_size = devices * max(_VALUES_PER_CHUNK // width, 1)
    size = -(-min(whole_number(chunk_size, "chunk_size", 1), trials) // devices)

    study, saved = "", None
    if checkpoint is not None:
        study = design.fingerprint(trials, verb)
        saved = checkpoints.read(checkpoint, study)
        if jax.process_count() > 1:
            message = "All processes must see the same checkpoint file."
            multihost().assert_equal(np.asarray(saved.done if saved else 0), message)
    done, sums = saved or Progress(0, [])
    throws = [getattr(own, "throw", True) if throw is None else throw for own in listed]
    design, last_saved = design.specialized(), time.monotonic()
    with tqdm(total=trials, initial=done, unit=" trials", **bar_options(progress)) as bar:
        while done < trials:
            chunk = chunk_sums(design, done, trials, size, throws)
            pairs = zip(sums or [{}] * len(chunk), chunk, strict=True)
            sums = [{name: old.get(name, 0) + new[name] for name in new} for old, new in pairs]
            done = min(done + size * devices, trials)
            bar.update(done - bar.n)
            due = done == trials or time.monotonic() - last_saved >= checkpoint_seconds
            if checkpoint is not None and due:
                checkpoints.write(checkpoint, study, Progress(done, sums))
                last_saved = time.monotonic()
    if checkpoint is not None and jax.process_count() > 1:
        # The first process writes the file, and none may go on to read it before that.
        multihost().sync_global_devices("covest_jax checkpoint")
    results = [Study.of(own, trials) for own in sums]
    if isinstance(estimator, Mapping):
        return dict(zip(estimator, results, strict=True))
    return results if isinstance(estimator, Sequence) else results[0]

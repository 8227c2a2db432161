"""What the last release stored goes on from where it was left."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import covest_jax as cj
from tests.files import stored
from tests.oracle import assert_close

FOLDER = Path(__file__).with_name("release-606349b")


@pytest.mark.slow("cart", "cross", "cross-detector", "extended", "bounded")
@pytest.mark.parametrize("name", stored.STREAMS)
def test_a_stream_goes_on_as_the_filter_does(name):
    stream, estimator = cj.load(FOLDER / f"{name}.json"), stored.STREAMS[name]
    later = slice(stored.SAVED_AFTER, None)
    (rest, inputs), (whole, all_inputs) = (stored.data(estimator, r) for r in (later, slice(None)))
    found, expected = stream.update(*rest, **inputs)[1], estimator.filter(*whole, **all_inputs)
    assert_close(found.mean, expected.mean[later], 1e-8)
    assert_close(found.variance, expected.variance[later], 1e-8)


@pytest.mark.slow
def test_a_checkpoint_is_still_that_of_its_study(tmp_path):
    path = Path(shutil.copy(FOLDER / "study.json", tmp_path))
    resumed, fresh = stored.study(path), stored.study(tmp_path / "fresh.json")
    hashes = [json.loads(own.read_text())["study"] for own in (path, tmp_path / "fresh.json")]
    assert hashes[0] == hashes[1]
    np.testing.assert_allclose([own.mse for own in resumed], [own.mse for own in fresh], 1e-8)

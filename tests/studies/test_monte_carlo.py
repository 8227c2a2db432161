import contextlib
import json
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from tests.oracle import assert_close
from tests.studies import worker
from tests.studies.worker import GRID, TRUE, WRONG

KEY = jax.random.key(5)


@contextlib.contextmanager
def running(*arguments):
    command = [sys.executable, "-m", worker.__name__, *map(str, arguments)]
    root = Path(__file__).parents[2]
    with subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def answer(process):
    return json.loads(
        next(
            line
            for line in process.communicate(timeout=240)[0].splitlines()
            if line.startswith("[") and "Gloo" not in line
        )
    )


@pytest.mark.slow
def test_statistics_are_those_of_the_numbered_trials_whatever_the_chunk():
    trials = cj.simulate(TRUE, GRID, key=KEY, trials=1001)
    estimates = [e.filter(trials.observed, GRID) for e in (WRONG, cj.Detector(TRUE))]
    first, second = (np.asarray(estimate.mean - trials.signal) for estimate in estimates)
    named = {"wrong": WRONG, "detector": cj.Detector(TRUE)}
    found = cj.monte_carlo(named, TRUE, GRID, trials=1001, key=KEY, chunk_size=64)
    assert_close(found["wrong"].mse, worker.study().mse, 1e-12)
    study = found["detector"]
    assert_close(study.mse, np.mean(second**2, 0), 1e-12)
    assert_close(study.bias, second.mean(0), 1e-12)
    assert_close(study.standard_error, np.std(second**2, 0, ddof=1) / np.sqrt(1001), 1e-10)
    assert_close(
        study.coverage, np.mean(abs(second) <= 1.959964 * np.asarray(estimates[1].std), 0), 1e-12
    )
    assert_close(study.calibration, study.mse / np.mean(estimates[1].variance, 0), 1e-12)
    paired = np.mean(second**2 - first**2, 1)
    assert_close(study.difference, paired.mean(), 1e-10)
    assert_close(study.difference_standard_error, paired.std(ddof=1) / np.sqrt(1001), 1e-10)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (WRONG, {"verb": "fixed_point", "index": 3}),
        (cj.Continuous(TRUE, estimand="received"), {"verb": "smooth"}),
    ],
)
@pytest.mark.slow
def test_it_agrees_with_the_exact_error(estimator, options):
    study = cj.monte_carlo(estimator, TRUE, GRID, trials=100_000, key=KEY, **options)
    assert np.all(
        abs(study.mse - cj.expected_mse(estimator, TRUE, GRID, **options))
        < 4 * study.standard_error
    )


def test_predictions_of_the_right_model_are_calibrated():
    study = cj.monte_carlo(
        cj.Discrete(TRUE), TRUE, GRID, trials=50_000, key=KEY, verb="predict", at=[9.0, 1.2]
    )
    assert np.all(abs(study.mse - study.variance) < 4 * study.standard_error)


@pytest.mark.slow
def test_four_devices_and_two_processes_give_the_same(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with (
        running("devices", 4) as local,
        running("process", address, 0, tmp_path / "study.json") as a,
        running("process", address, 1, tmp_path / "study.json") as b,
    ):
        expected = worker.numbers()
        for process, devices in ((local, 4), (a, 2), (b, 2)):
            count, numbers = answer(process)
            assert count == devices
            assert_close(numbers, expected, 1e-10)


@pytest.mark.slow
def test_a_killed_study_resumes_with_the_same_result(tmp_path):
    path = tmp_path / "study.json"
    with running("checkpoint", path) as process:
        while not path.exists() and process.poll() is None:
            time.sleep(0.005)
    assert 0 < json.loads(path.read_text())["done"] < 20_000
    resumed, unbroken = (worker.study(20_000, chunk_size=10, checkpoint=c) for c in (path, None))
    np.testing.assert_array_equal(resumed.mse, unbroken.mse)
    np.testing.assert_array_equal(resumed.standard_error, unbroken.standard_error)


def test_a_version_1_checkpoint_resumes(tmp_path):
    path = shutil.copy(Path(__file__).parent / "checkpoint-v1.json", tmp_path)
    assert_close(worker.study(checkpoint=path).mse, worker.study().mse, 1e-12)


def test_a_foreign_or_damaged_checkpoint_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "study.json"
    worker.study(checkpoint=path)
    sound = path.read_text()
    cases = [
        (sound, 1002, "different study"),
        (sound[:200], 1001, "damaged"),
        ("[]", 1001, "damaged"),
    ]
    for text, trials, message in [
        *cases,
        (sound.replace('"done": 1001', '"done": 1000'), 1001, "damaged"),
    ]:
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            worker.study(trials, checkpoint=path)
        assert path.read_text() == text


def test_a_fault_in_a_study_is_named():
    walk = cj.Model(k.Wiener(origin=3.0), cj.White(0.1))
    with pytest.raises(ValueError, match="origin"):
        cj.monte_carlo(WRONG, walk, GRID, trials=10, key=KEY)


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
@pytest.mark.slow
def test_the_chunk_size_changes_nothing_with_other_generators(generator):
    key = jax.random.key(0, impl=generator)
    small, large = (
        cj.monte_carlo(worker.WRONG, worker.TRUE, worker.GRID, trials=60, key=key, chunk_size=n)
        for n in (7, 60)
    )
    assert_close(small.mse, large.mse, 1e-12)


@pytest.mark.slow
def test_every_way_of_sharding():
    command = [sys.executable, "-m", "tests.studies.meshes"]
    run = subprocess.run(
        command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=False
    )
    assert run.returncode == 0, run.stderr

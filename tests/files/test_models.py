import contextlib
import json
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import covest_jax as cj
from covest_jax import kernels as k
from covest_jax.files.expressions import parse_kernel
from tests.cases import FACTORS, B, F

VERSION_1 = Path(__file__).parent / "version-1"
SIMPLE = cj.Model(k.Matern32(1 / 3, 0.1 + 0.2), cj.White(intensity=1e-300), p=0.7)
EVERY_KERNEL = (
    k.Exponential() * k.Periodic(harmonics=2)
    + 0.1 * (k.Matern52() + k.Constant())
    + k.DampedCosine()
    + k.SHO()
    + k.Wiener(origin=-1.7e9 - 0.1)
    + k.IntegratedWiener()
    + k.StateSpace(F, B, [1.0, 0.0], initial_variance=2.0)
    + k.CARMA([1.0, 2.0], [1.0])
    + k.Realization([[-1.0]], [1.0], [2.0])
    + k.Autoregressive(1.0, [0.5, -0.2], step=0.1)
)
PLANE = k.Separable(k.Exponential(), (k.Matern32(), k.Exponential()), [[0.0, 1.0], [1.0, 1.0]])
MIXED = k.Mixture([k.Wiener()], [[1.0], [2.0]])
SAVED = {
    "discrete": cj.Discrete(
        cj.Model(EVERY_KERNEL, cj.White([0.1, 0.2]), k.Wiener(), mean=-0.0), parallel=True
    ),
    "continuous": cj.Continuous(
        cj.Model(SIMPLE.signal, SIMPLE.noise, cj.Correlated(k.Exponential(), -0.3)),
        method="theorem2",
        solver=diffrax.Dopri5(),
        stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-7),
    ),
    "h-infinity": cj.HInfinity(
        cj.Model(MIXED, cj.White(np.eye(1)), observation=[[1, 0]]), np.inf, [[0, 1]]
    ),
    "detector": cj.Detector(SIMPLE, throw=False),
    "field": cj.Field(cj.Model(PLANE, cj.White(0.1), p=0.9, dropout="point"), [[0.5, 0.5]]),
    "stream": cj.Stream(
        cj.Discrete(SIMPLE), [0.1, 0.2], np.eye(2) / 3, [1.7e9, 0.1, 2.0], 0.5, 1.0
    ),
}


@pytest.mark.parametrize("name", SAVED)
def test_saved_and_version_1_files_load_bit_for_bit(name, tmp_path):
    cj.save(tmp_path / "model.json", SAVED[name])
    for path in (tmp_path / "model.json", VERSION_1 / f"{name}.json"):
        assert eqx.tree_equal(cj.load(path), SAVED[name])


def test_a_kernel_of_functions_is_loaded_with_like(tmp_path):
    estimator = cj.Discrete(cj.Model(FACTORS, cj.White(0.7)))
    cj.save(tmp_path / "model.json", estimator)
    loaded = cj.load(tmp_path / "model.json", like=cj.Discrete(cj.Model(FACTORS, cj.White(1.0))))
    assert eqx.tree_equal(loaded, estimator)


def test_what_cannot_be_saved_is_refused_and_the_old_file_survives(tmp_path):
    path, mean = tmp_path / "model.json", jax.tree_util.Partial(lambda z, t: abs(z), np.array(1j))
    path.write_text("old")
    with pytest.raises(ValueError, match="cannot be saved.*complex"):
        cj.save(path, cj.Discrete(cj.Model(FACTORS, cj.White(1.0), mean=mean)))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 3', "newer format version 3"),
        ("}\n}", "", "damaged"),
        ("Matern32", "os.system", "unknown type 'os.system'"),
        ("0.7", "7", "p must lie between"),
    ],
)
def test_a_bad_file_is_named(tmp_path, old, new, message):
    (path := tmp_path / "model.json").write_text(
        (VERSION_1 / "detector.json").read_text().replace(old, new)
    )
    with pytest.raises(ValueError, match=message):
        cj.load(path)


QUICK = settings(max_examples=300, derandomize=True, deadline=None, database=None)
JUNK = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.sampled_from(["inf", "Sum", "White", ""]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["type", "parts", "x"]), inner)
    ),
    max_leaves=4,
)


@QUICK
@given(st.sampled_from(sorted(SAVED)), st.data())
def test_a_spoilt_model_file_loads_or_is_refused(tmp_path_factory, name, data):
    node = document = json.loads((VERSION_1 / f"{name}.json").read_text())
    while True:
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if not isinstance(node[key], dict | list) or data.draw(st.integers(0, 5)) == 5:
            break
        node = node[key]
    node[key] = data.draw(JUNK)
    (path := tmp_path_factory.getbasetemp() / "spoilt.json").write_text(json.dumps(document))
    with contextlib.suppress(ValueError):
        assert isinstance(cj.load(path), tuple(map(type, SAVED.values())))


TOKENS = [
    "Matern32",
    "periodic",
    "(",
    ")",
    "+",
    "*",
    "-",
    "=",
    ",",
    "scale",
    "harmonics",
    "2",
    "1e999",
    ".",
    "'",
    "\0",
    " ",
    "__import__",
    "[",
    "9" * 400,
]


@QUICK
@given(st.lists(st.sampled_from(TOKENS), max_size=9).map("".join) | st.text(max_size=20))
def test_any_text_is_a_kernel_or_is_refused(text):
    with contextlib.suppress(ValueError):
        assert isinstance(parse_kernel(text).kernel, k.Kernel)


def test_an_expression_gives_its_kernel_and_what_was_left_out():
    kernel, omitted = parse_kernel(
        "2 * (matern32(scale=3) + Wiener(intensity=1)) * Constant", origin=-4
    )
    assert eqx.tree_equal(
        kernel, 2.0 * (k.Matern32(scale=3) + k.Wiener(1, origin=-4)) * k.Constant()
    )
    assert omitted == ["0.0.variance", "0.1.origin", "1.variance"]
    with pytest.raises(ValueError, match="combine with"):
        parse_kernel("__import__('os').getcwd()")

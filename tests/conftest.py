from tests.settings import LANE  # It must come before NumPy loads.

# isort: split
import functools
import gc
from pathlib import Path

import jax
import pytest


@pytest.fixture(autouse=True)
def _room_for_programs():
    """Drop the compiled programs once they take about 4 GB, which their memory maps tell.

    Linux also gives a process only 65,530 maps, and XLA crashes once its programs take them all.
    """
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 15_000:
        jax.clear_caches()
        gc.collect()


def _on_a_roomy_stack(run):
    return run()


# Python maps its stack in chunks of 16 kB, and unmaps each on return. JAX's deep calls cross those
# edges so often that it costs 8% of a test. One huge frame leaves as much room again behind it.
_on_a_roomy_stack.__code__ = _on_a_roomy_stack.__code__.replace(co_stacksize=2**17)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")
    parser.addoption("--only-slow", action="store_true", help="run those tests alone")


def pytest_ignore_collect(collection_path):
    """The float32 lane runs `tests/net`. The other tests ask for the digits of float64."""
    is_test = collection_path.name.startswith("test_")
    return (LANE == "float32" and is_test and collection_path.parent.name != "net") or None


def pytest_collection_modifyitems(config, items):
    def is_slow(item):
        mark = item.get_closest_marker("slow")
        return bool(mark and (not mark.args or item.callspec.id in mark.args))

    def is_wanted(item):
        if item.get_closest_marker("float32"):
            assert item.path.parent.name == "net", f"No lane would run {item.nodeid}."
            if LANE != "float32":
                return False
        return config.getoption("slow") or is_slow(item) == config.getoption("only_slow")

    config.hook.pytest_deselected(items=[item for item in items if not is_wanted(item)])
    items[:] = filter(is_wanted, items)
    for item in items:
        item.runtest = functools.partial(_on_a_roomy_stack, item.runtest)


def pytest_sessionfinish():
    gc.freeze()

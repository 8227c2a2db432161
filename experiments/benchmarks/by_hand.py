"""Races against the filters that users write in `jnp`. They run in float32, as those do."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import covest_jax as cj
from experiments.benchmarks.timing import Race
from experiments.own_updates import Gate, Huber, NetworkGain

LENGTH, TRIALS, TOLERANCE = 1000, 64, 2e-3
narrow = jax.enable_x64(False)


def tracker(states: int, channels: int) -> tuple[np.ndarray, np.ndarray, tuple[Any, Any]]:
    """Give A, H, and roots of a full Q and R. The channels see the first states of each chain."""
    rng = np.random.default_rng(0)
    roots = (0.1 * rng.normal(size=(n, n)) + 0.5 * np.eye(n) for n in (states, channels))
    A = np.eye(states) + 0.1 * np.eye(states, k=channels)
    return A, np.eye(channels, states), tuple(np.float32(root) for root in roots)


def model_of(A: np.ndarray, H: np.ndarray, roots: Any) -> cj.Model:
    Q, R = (root @ root.T for root in roots)
    signal = cj.kernels.LinearSystem(A, Q, initial_variance=1.0)
    return cj.Model(signal, cj.White(R), observation=H)


def scanned(A: Any, H: Any, roots: Any, y: jax.Array, update: Callable[..., Any]) -> jax.Array:
    Q, R = (root @ root.T for root in roots)

    def step(carry: Any, sample: jax.Array) -> Any:
        mean, P, hidden = carry
        mean, P, hidden = update(mean, P, hidden, sample - H @ mean, H, R)
        P = A @ P @ A.T + Q  # Left asymmetric, it would drift in float32.
        return (A @ mean, (P + P.T) / 2, hidden), mean

    def one(own: jax.Array) -> jax.Array:
        return jax.lax.scan(step, (jnp.zeros(len(A)), jnp.eye(len(A)), jnp.zeros(8)), own)[1]

    return jax.vmap(one)(y) if y.ndim > 2 else one(y)


def kalman(mean: Any, P: Any, hidden: Any, innovation: Any, H: Any, R: Any) -> Any:
    S = H @ P @ H.T + R
    K = jnp.linalg.solve(S, H @ P).T
    return mean + K @ innovation, P - K @ S @ K.T, hidden


def gate(mean: Any, P: Any, hidden: Any, innovation: Any, H: Any, R: Any) -> Any:
    near = innovation**2 < 9 * jnp.diag(H @ P @ H.T + R)
    noise = jnp.where(jnp.outer(near, near), R, jnp.eye(len(R)))
    return kalman(mean, P, hidden, innovation * near, H * near[:, None], noise)


def huber(mean: Any, P: Any, hidden: Any, innovation: Any, H: Any, R: Any) -> Any:
    size = jnp.sqrt(jnp.sum(innovation**2 / jnp.diag(R)) + 1e-12)
    return kalman(mean, P, hidden, innovation, H, R * jnp.maximum(1, size / 2))


@narrow
def own_update(name: str) -> Race:
    """Time the filter's means on 256 trials of a tracker with four states and two channels."""
    A, H, roots = tracker(4, 2)
    y = jax.random.normal(jax.random.key(0), (4 * TRIALS, LENGTH, 2))
    keys = jax.random.split(jax.random.key(1))
    head = eqx.nn.Linear(8, 8, key=keys[1])
    head = eqx.tree_at(lambda a: (a.weight, a.bias), head, (head.weight / 20, H.T.ravel() / 2))
    network = NetworkGain(eqx.nn.GRUCell(2, 8, key=keys[0]), head)

    def learnt(mean: Any, P: Any, hidden: Any, innovation: Any, H: Any, R: Any) -> Any:
        hidden = network.cell(innovation, hidden)
        K = network.head(hidden).reshape(4, 2)
        kept = jnp.eye(4) - K @ H
        return mean + K @ innovation, kept @ P @ kept.T + K @ R @ K.T, hidden

    update, written = {"gate": (Gate(), gate), "huber": (Huber(), huber)}.get(
        name, (network, learnt)
    )
    ours = jax.jit(lambda roots, y: cj.Recursive(model_of(A, H, roots), update).filter(y).mean)
    peer = jax.jit(lambda roots, y: scanned(A, H, roots, y, written))
    return Race(narrow(lambda: ours(roots, y)), {"jnp": narrow(lambda: peer(roots, y))}, TOLERANCE)


@narrow
def gradient(states: int, is_batch: bool, compiles: bool) -> Race:
    """Time the gradient of a tracker's MSE in Q and R, with `compiles` from its tracing on."""
    (A, H, roots), shape = tracker(states, 3), (TRIALS, LENGTH)[not is_batch :]
    y = jax.random.normal(jax.random.key(0), (*shape, 3))

    def runner(means: Callable[..., jax.Array]) -> Callable[[], Any]:
        slope = jax.jit(jax.grad(lambda roots, y: jnp.mean(means(roots, y) ** 2)))

        def run() -> Any:
            if compiles:
                jax.clear_caches()
            return slope(roots, y)

        return narrow(run)

    ours = runner(lambda roots, y: cj.Discrete(model_of(A, H, roots)).filter(y).mean)
    return Race(ours, {"jnp": runner(lambda roots, y: scanned(A, H, roots, y, kalman))}, TOLERANCE)

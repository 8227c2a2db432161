"""The textbook Kalman filter and smoothers in 400 digits, from the kernels' own equations.

It shares no code with the library. A flat prior is a variance of 1e120.
"""

from typing import NamedTuple

import mpmath
import numpy as np

MP = mpmath.mp.clone()
MP.dps = 400
FLAT = MP.mpf(10) ** 120
UNKNOWN = MP.mpf(10) ** 55  # A variance above this comes from a flat prior.
precise = np.vectorize(lambda value: MP.mpf(value), [object])


def _diagonal(blocks):
    size = sum(map(len, blocks))
    whole, at = precise(np.zeros((size, size))), 0
    for block in blocks:
        whole[at : at + len(block), at : at + len(block)] = block
        at += len(block)
    return whole


def _covariance(given, size):
    given = np.asarray(given, float)
    given = given if given.ndim == 2 else np.diag(np.broadcast_to(given, size))
    return np.where(np.isinf(given), FLAT, precise(given))


class Part(NamedTuple):
    """`move(step)` gives Φ and Q, and `output(time)` gives C."""

    mean: np.ndarray
    variance: np.ndarray
    move: object
    output: object


def _matern(kernel, order):
    """The state is the signal and its derivatives, and F + λI is nilpotent."""
    rate, identity = MP.sqrt(2 * order - 1) / float(kernel.scale), precise(np.eye(order))
    F = precise(np.eye(order, k=1))
    F[-1] = [-MP.binomial(order, i) * rate ** (order - i) for i in range(order)]
    third = rate**2 / 3
    P = {
        1: [[1]],
        2: [[1, 0], [0, rate**2]],
        3: [[1, 0, -third], [0, third, 0], [-third, 0, rate**4]],
    }
    P = precise(np.array(P[order], object)) * float(kernel.variance)

    def move(step):
        N = (F + identity * rate) * step
        moved = (identity + N + N @ N / 2) * MP.exp(-rate * step)
        return moved, P - moved @ P @ moved.T

    return Part(np.zeros(order), P, move, lambda _: np.eye(1, order))


def _trend(level, slope):
    def move(step):
        gained = [[step**3 / 3, step**2 / 2], [step**2 / 2, step]]
        Q = np.array(gained) * float(slope) + np.diag([step * float(level), 0])
        return np.array([[1, step], [0, 1]]), Q

    return move


def _linear_system(kernel):
    n = kernel.order
    A, Q = precise(np.reshape(kernel.A, (n, n))), _covariance(kernel.Q, n)

    def move(step):
        moved, gained = precise(np.eye(n)), Q * 0
        for _ in range(round(step / kernel.step)):
            moved, gained = A @ moved, A @ gained @ A.T + Q
        return moved, gained

    C = np.eye(n) if kernel.C is None else np.reshape(kernel.C, (-1, n))
    start = _covariance(kernel.initial_variance, n)
    return Part(np.broadcast_to(kernel.initial_mean, n), start, move, lambda _: C)


def _harmonic(kernel, number):
    def move(step):
        angle = 2 * MP.pi * number * step / float(kernel.period)
        cosine, sine = MP.cos(angle), MP.sin(angle)
        return np.array([[cosine, sine], [-sine, cosine]]), np.eye(2) * step * float(
            kernel.intensity
        )

    return Part(np.zeros(2), np.eye(2) * FLAT, move, lambda _: np.eye(1, 2))


def _constants(count, variance, intensity, output):
    def move(step):
        return np.eye(count), np.eye(count) * step * float(intensity)

    return Part(np.zeros(count), precise(np.eye(count)) * variance, move, output)


def _parts(kernel, first):
    one = lambda _: np.ones((1, 1))  # noqa: E731
    match type(kernel).__name__:
        case "Sum":
            return [own for part in kernel.parts for own in _parts(part, first)]
        case "Exponential" | "Matern32" | "Matern52":
            return [_matern(kernel, kernel.order)]
        case "LinearSystem":
            return [_linear_system(kernel)]
        case "Constant":
            return [_constants(1, float(kernel.variance), 0, one)]
        case "LocalLevel":
            return [_constants(1, FLAT, kernel.intensity, one)]
        case "Regression":
            rows = dict(zip(kernel.times, kernel.X[:, None], strict=True))
            return [_constants(kernel.X.shape[1], FLAT, kernel.intensity, rows.get)]
        case "LocalTrend":
            move = _trend(kernel.intensity, kernel.slope_intensity)
            return [Part(np.zeros(2), np.eye(2) * FLAT, move, lambda _: np.eye(1, 2))]
        case "IntegratedWiener":
            move = _trend(0, kernel.intensity)
            start = move(MP.mpf(first) - kernel.origin)[1]
            return [Part(np.zeros(2), start, move, lambda _: np.eye(1, 2))]
        case "Seasonal":
            return [_harmonic(kernel, number + 1) for number in range(kernel.harmonics)]
    raise NotImplementedError(type(kernel).__name__)


class Time(NamedTuple):
    transition: np.ndarray
    updates: list  # Each holds the row of H, the gain, the innovation and its variance.
    mean: np.ndarray
    covariance: np.ndarray
    output: np.ndarray


class Precise:
    """A forward pass over a model with p = 1 and independent channels, and over the times `at`."""

    def __init__(self, model, y, t, at=()):
        y = np.reshape(y, (len(t), -1))
        times = np.append(t, at)
        order = np.argsort(times, kind="stable")
        self.model, self.places = model, np.argsort(order)
        self.count, self.times = len(t), []
        parts = _parts(model.signal, times.min())
        H = precise(np.eye(model.outputs) if model.observation is None else model.observation)
        noise = precise(np.broadcast_to(model.noise.variance, y.shape))
        offset = H @ precise(np.broadcast_to(model.mean, model.outputs))
        x = precise(np.concatenate([part.mean for part in parts]))
        P, moves, before = _diagonal([part.variance for part in parts]), {}, times.min()
        for k in order:
            step, before = MP.mpf(times[k]) - before, times[k]
            if step not in moves:
                each = (part.move(step) for part in parts)
                moves[step] = list(map(_diagonal, zip(*each, strict=True)))
            moved, gained = moves[step]
            x, P = moved @ x, moved @ P @ moved.T + gained
            C, updates = precise(np.hstack([part.output(times[k]) for part in parts])), []
            for channel in np.flatnonzero(~np.isnan(y[k])) if k < len(t) else ():
                row = H[channel] @ C
                link = P @ row
                variance = row @ link + noise[k, channel]
                innovation = MP.mpf(y[k, channel]) - offset[channel] - row @ x
                gain = link / variance
                x, P = x + gain * innovation, P - np.outer(gain, link)
                updates.append((row, gain, innovation, variance))
            self.times.append(Time(moved, updates, x, P, C))

    def _estimate(self, now, mean, covariance):
        variance = np.array([row @ covariance @ row for row in now.output])
        mean = (now.output @ mean + self.model.mean).astype(float)
        return mean, np.where(variance > UNKNOWN, np.inf, variance).astype(float)

    def _stacked(self, estimates):
        shape = (-1, *self.model.signal.shape)
        return [np.reshape(own, shape) for own in zip(*estimates, strict=True)]

    def _as_samples_arrive(self, index, stop):
        first = self.times[index]
        mean, covariance, cross = first.mean, first.covariance, first.covariance
        found = [self._estimate(first, mean, covariance)]
        for now in self.times[index + 1 : stop]:
            cross = cross @ now.transition.T
            for row, gain, innovation, variance in now.updates:
                link = cross @ row
                mean = mean + link * (innovation / variance)
                covariance = covariance - np.outer(link, link / variance)
                cross = cross - np.outer(link, gain)
            found.append(self._estimate(first, mean, covariance))
        return found

    def _smoothed(self):
        adjoint, information, found = self.times[0].mean * 0, self.times[0].covariance * 0, []
        for now in reversed(self.times):
            P = now.covariance
            found.append(self._estimate(now, now.mean + P @ adjoint, P - P @ information @ P))
            for row, gain, innovation, variance in reversed(now.updates):
                back = np.eye(len(row)) - np.outer(row, gain)
                adjoint = back @ adjoint + row * (innovation / variance)
                information = back @ information @ back.T + np.outer(row, row / variance)
            adjoint = now.transition.T @ adjoint
            information = now.transition.T @ information @ now.transition
        return found[::-1]

    def filter(self):
        return self.fixed_lag(0)

    def smooth(self):
        return self._stacked(self._smoothed())

    def fixed_lag(self, lag):
        return self._stacked(self._as_samples_arrive(k, k + lag + 1)[-1] for k in range(self.count))

    def fixed_point(self, index):
        return self._stacked(self._as_samples_arrive(index, None))

    def predict(self, at):
        smoothed = self._smoothed()
        return self._stacked(smoothed[place] for place in self.places[self.count :])

    def log_likelihood(self):
        """Each sample that meets a flat prior gives that prior's width back."""
        total = 0
        for *_, innovation, variance in (own for now in self.times for own in now.updates):
            width = variance / FLAT if variance > UNKNOWN else variance
            total -= (MP.log(2 * MP.pi * width) + innovation**2 / variance) / 2
        return float(total)

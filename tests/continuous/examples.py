"""The papers' examples, and SciPy's LSODA over held samples."""

import numpy as np
import scipy.integrate

import covest_jax as cj
from covest_jax import kernels as k

F98, B98, C98 = np.array([[0.0, 1], [-3, -4]]), np.array([1.0, -2]), np.array([1.0, 0])
SIGNAL98 = k.StateSpace(F98, B98, C98)


def model94(intensity=0.09, p=0.5):
    return cj.Model(k.Exponential(10.0, 0.2), cj.White(intensity=intensity), k.Wiener(10.0), p=p)


def model98(intensity=0.09, signal=SIGNAL98):
    return cj.Model(signal, cj.White(intensity=intensity))


def over_held(rates, start, y, step, first=0):
    """Integrate a dictionary of arrays across the samples from `first` on; one per step."""
    shapes = {name: np.shape(value) for name, value in start.items()}
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes.values()])

    def unpack(flat):
        pieces = zip(shapes.items(), np.split(flat, ends[:-1]), strict=True)
        return {name: piece.reshape(shape) for (name, shape), piece in pieces}

    def pack(values):
        return np.concatenate([np.ravel(values[name]) for name in shapes])

    flat, states = pack(start), []
    for i in range(first, len(y)):
        solution = scipy.integrate.solve_ivp(
            lambda T, flat, i=i: pack(rates(T, y[i], **unpack(flat))),
            (i * step, (i + 1) * step),
            flat,
            method="LSODA",
            rtol=1e-11,
            atol=1e-14,
        )
        assert solution.success
        flat = solution.y[:, -1]
        states.append(unpack(flat))
    return states

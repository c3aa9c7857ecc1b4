"""The log of Student's distribution function, where each point has its own degrees of freedom.

SciPy's takes 200 times as long as a logarithm. So it is evaluated at a few dozen nodes for each
point, and interpolated by quintics in asinh η that match two derivatives at each node.
"""

import numpy as np

from bayes_dr.core import links

_STEP = 0.2
_FARTHEST = 6.0  # in asinh η. Only a wild proposal or a far-off row lies beyond
# From the value and two derivatives at 0, and then at 1, to the coefficients of 1, u, ..., u⁵
_HERMITE = np.array(
    [
        [1, 0, 0, -10, 15, -6],
        [0, 1, 0, -6, 8, -3],
        [0, 0, 0.5, -1.5, 1.5, -0.5],
        [0, 0, 0, 10, -15, 6],
        [0, 0, 0, -4, 7, -3],
        [0, 0, 0, 0.5, -1, 0.5],
    ]
)


def log_cdf(eta: np.ndarray, nu: np.ndarray) -> np.ndarray:
    """Return log P(T < η), (points, rows), for ν of shape (points or 1, 1), to within 1e-5.

    >>> eta, nu = np.linspace(-9, 9, 500)[None], np.array([[2.5]])
    >>> bool(np.abs(log_cdf(eta, nu) - links.log_cdf(eta, "robit", nu)).max() < 1e-7)
    True
    """
    position = np.arcsinh(eta)
    far = ~(np.abs(position) < _FARTHEST)
    position[far] = 0
    position /= _STEP
    left = np.floor(position)
    position -= left
    first = left.min()
    table = _coefficients(_STEP * np.arange(first, left.max() + 2), nu)
    cell = (left + (table.shape[2] * np.arange(len(nu))[:, None] - first)).astype(np.intp)
    total = table[-1].take(cell)
    for coefficient in table[-2::-1]:
        total *= position
        total += coefficient.take(cell)
    if far.any():
        total[far] = links.log_cdf(eta[far], "robit", np.broadcast_to(nu, eta.shape)[far])
    return total


def _coefficients(nodes: np.ndarray, nu: np.ndarray) -> np.ndarray:
    """Return those of each power in each interval between nodes, (6, points, intervals)."""
    eta, stretch = np.sinh(nodes), np.cosh(nodes)
    value = links.log_cdf(eta, "robit", nu)
    first = np.exp(links.log_t_density(eta, nu) - value)
    second = -first * (first + (nu + 1) * eta / (nu + eta * eta))
    known = np.stack(
        [value, _STEP * first * stretch, _STEP**2 * (second * stretch**2 + first * eta)]
    )
    return np.tensordot(_HERMITE.T, np.concatenate([known[..., :-1], known[..., 1:]]), 1)

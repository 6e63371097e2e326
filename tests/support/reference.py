"""Slow answers in NumPy and SciPy for one item, sharing no code with the library."""

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, expm, null_space


def h(a):
    return a.conj().T


def array(x):
    x = x.detach().cpu().resolve_conj()
    return x.to(torch.complex128 if x.is_complex() else torch.float64).numpy()


def exp_first_formula(x, u, alpha):
    p, a = x.shape[1], h(x) @ u
    block = np.block([[(2 * alpha - 1) * a, 2 * (alpha - 1) * a @ a - h(u) @ u], [np.eye(p), a]])
    return np.hstack([x, u]) @ expm(block)[:, :p] @ expm((1 - 2 * alpha) * a)


def exp_second_formula(x, u, alpha):
    q, a = null_space(h(x)), h(x) @ u
    r = h(q) @ u
    block = np.block([[2 * alpha * a, -h(r)], [r, np.zeros((len(r), len(r)))]])
    return np.hstack([x, q]) @ expm(block)[:, : x.shape[1]] @ expm((1 - 2 * alpha) * a)


def exp_full_size(x, u, alpha):
    inside = x @ h(x) @ u @ h(x)
    return expm((2 * alpha - 2) * inside - x @ h(u) + u @ h(x)) @ expm((1 - 2 * alpha) * inside) @ x


def block_mask(manifold, p):
    blocks = (p,) if manifold.name == "Grassmann" else manifold.blocks
    return block_diag(*(np.ones((b, b)) for b in blocks)) if blocks else np.zeros((p, p))


def integrate(manifold, x, u, v):
    """The end of the geodesic and the transport of v, from their differential equations."""
    alpha, vertical = manifold.alpha, block_mask(manifold, x.shape[1])

    def christoffel(y, a, b):
        crossed = a @ h(b) @ y + b @ h(a) @ y
        return y @ (h(a) @ b + h(b) @ a) / 2 + (1 - alpha) * (crossed - y @ h(y) @ crossed)

    def slope(_, state):
        y, velocity, w = state.reshape(3, *x.shape)
        change = -christoffel(y, velocity, w)
        # On a quotient the covariant derivative is vertical, by what keeps w horizontal.
        change -= y @ (vertical * (h(velocity) @ w + h(y) @ change))
        return np.ravel([velocity, -christoffel(y, velocity, velocity), change])

    path = solve_ivp(slope, (0, 1), np.ravel([x, u, v]), method="DOP853", rtol=1e-12, atol=1e-12)
    end, _, carried = path.y[:, -1].reshape(3, *x.shape)
    return end, carried


def worst_miss(manifold, x, u, y):
    """The largest Frobenius distance in a batch from Exp_x(u) to y, or to y's flag."""
    batch = (array(z).reshape(-1, *z.shape[-2:]) for z in torch.broadcast_tensors(x, u, y))
    misses = []
    for start, tangent, target in zip(*batch, strict=True):
        end = exp_first_formula(start, tangent, manifold.alpha)
        mask = block_mask(manifold, end.shape[1])
        misses.append(
            np.linalg.norm((end @ (mask * (h(end) @ target)) if mask.any() else end) - target)
        )
    return np.max(misses)

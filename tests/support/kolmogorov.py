"""Truth without sampling: the backward Kolmogorov equation, by Chebyshev collocation."""

import numpy as np
from scipy import integrate, linalg
from scipy.interpolate import BarycentricInterpolator


def _semigroup(f, g, bounds, noise, t, points):
    """Nodes, the matrix taking F at the nodes to E[F(X(t))], and interpolation weights."""
    k = np.arange(points)
    u = bounds[0] + (bounds[1] - bounds[0]) * (1 - np.cos(np.pi * k / (points - 1))) / 2
    weights = (-1.0) ** k * np.where(k % (points - 1) == 0, 0.5, 1)
    d = weights / weights[:, None] / (u[:, None] - u + np.eye(points))
    d -= np.diag(d.sum(axis=1))
    generator = f(u)[:, None] * d + (noise * g(u))[:, None] ** 2 / 2 * (d @ d)
    return u, linalg.expm(t * generator), BarycentricInterpolator(u, np.eye(points), wi=weights)


def moments(f, g, bounds, noise, x0, t):
    """E[s^k] for k = 1..8, where s is X(t) scaled to [-1, 1]."""
    u, semigroup, basis = _semigroup(f, g, bounds, noise, t, 300)
    s = (2 * u - sum(bounds)) / (bounds[1] - bounds[0])
    return basis(x0) @ semigroup @ s[:, None] ** np.arange(1, 9)


def scheme_value(f, g, bounds, noise, u0, dt, steps, scheme, diffusivity=1.0, fn=None):
    """E[fn(u[1], u[2])] for a splitting scheme with n = 3 and Dirichlet ends."""
    u, semigroup, basis = _semigroup(f, g, bounds, noise * np.sqrt(3), dt, 40)
    laplacian = 9 * diffusivity * np.array([[0, 0, 0, 0], [1, -2, 1, 0], [0, 1, -2, 1], [0] * 4])
    first, second = np.meshgrid(u, u, indexing="ij")
    fields = np.stack([np.full_like(first, u0[0]), first, second, np.full_like(first, u0[3])])

    def at(values, a, b):
        return np.einsum("...i,ij,...j->...", basis(a), values, basis(b))

    def heat(values, time):
        return at(values, *np.tensordot(linalg.expm(time * laplacian), fields, 1)[1:3])

    values = first**2 + second if fn is None else fn(first, second)
    before = dt / 2 if scheme == "strang" else 0
    for _ in range(steps):
        values = heat(semigroup @ heat(values, dt - before) @ semigroup.T, before)
    return float(at(values, u0[1], u0[2]))


def split_value(f, g, bounds, noise, u0, dt, steps, diffusivity=1.0):
    """The same for the matched scheme, whose reaction is flow, noise, flow."""
    u, _, basis = _semigroup(f, g, bounds, 0, 0, 40)
    first, second = np.meshgrid(u, u, indexing="ij")
    ratio = 9 * diffusivity * dt

    def react(values, h):
        flow = basis(
            integrate.solve_ivp(lambda t, y: f(y), (0, h / 2), u, rtol=1e-12, atol=1e-14).y[:, -1]
        )
        step = flow @ _semigroup(np.zeros_like, g, bounds, noise * np.sqrt(3), h, 40)[1] @ flow
        return step @ values @ step.T

    a = basis(first + ratio * (u0[0] - 2 * first + second))
    b = basis(second + ratio * (first - 2 * second + u0[3]))
    values = react(first**2 + second, dt / 2)
    for left in reversed(range(steps)):
        values = react(np.einsum("...i,ij,...j->...", a, values, b), dt if left else dt / 2)
    return float(basis(u0[1]) @ values @ basis(u0[2]))


def derivative(function, x, h=1e-4):
    return (function(x + h) - function(x - h)) / (2 * h)

"""Models whose bifurcations are known: from publications, or exactly."""

import functools

import jax
import jax.numpy as jnp

import jaxhb as hb


class TwoLayers(hb.DDE):
    dim = 2
    a: float = 0.25
    c: float = 15 / 29

    def delays(self):
        return [12.7, 20.2]

    def rhs(self, t, x, delayed):
        def rate(u):
            return (jnp.tanh(u - 1) + jnp.tanh(1.0)) * jnp.cosh(1.0) ** 2

        return -x - self.a * rate(2 * delayed[0]) + self.c * rate(1.2 * delayed[1, ::-1])


class TwoNeurons(hb.DDE):
    """Shayer and Campbell, SIAM J. Appl. Math. 61 (2000), 673."""

    dim = 2
    a21: float = 2.0
    taus: float = 1.5

    def delays(self):
        return [0.2, self.taus]

    def rhs(self, t, x, delayed):
        other, own = jnp.tanh(delayed)
        return -0.5 * x - own + jnp.array([1.0, self.a21]) * other[::-1]


class Cusp(hb.DDE):
    """Giannakopoulos and Zapp, Physica D 159 (2001), 215."""

    dim = 2
    Q: float = 0.0
    E: float = 0.0

    def delays(self):
        return [1.0]

    def rhs(self, t, x, delayed):
        rate = jax.nn.sigmoid(4 * delayed[0, 0]) - 0.5
        return -x + jnp.array([2.6 * rate - self.Q * delayed[0, 1] + self.E, rate])


class Duffing(hb.DDE):
    dim = 2
    b: float = 0.1
    tau: float = 8.0

    def delays(self):
        return [self.tau]

    def rhs(self, t, x, delayed):
        force = 0.05 * x[1] + 0.5 * x[0] + x[0] ** 3 + self.b * (x[0] - delayed[0, 0])
        return jnp.array([x[1], -force])


def turning(x, growth, omega):
    return growth * x + omega * jnp.array([-x[1], x[0]])


class Bautin(hb.DDE):
    """Its folds of orbits are at 4 a + b^2 = 0 with b > 0."""

    dim = 2
    a: float = -0.5
    b: float = -1.0

    def rhs(self, t, x, delayed):
        return turning(x, self.a + self.b * (x @ x) - (x @ x) ** 2, 1.5 + 0.3 * (x @ x))


class ZeroHopf(hb.DDE):
    """Its folds are at a = 0, Hopf points at a = -b^2, and tori at b = 0 with a < 0."""

    dim = 3
    a: float = -0.25
    b: float = 0.2

    def rhs(self, t, x, delayed):
        slow = self.a + x[2] ** 2 + x[:2] @ x[:2]
        return jnp.append(turning(x[:2], self.b - x[2], 2.0), slow)


class TwoClocks(hb.DDE):
    """Its orbits have tori at b = a / 2 and a = b / 4, and the second angle there is 2 pi w."""

    dim = 4
    a: float = -0.3
    b: float = -0.2
    w: float = 0.37

    def rhs(self, t, x, delayed):
        first, second = x[:2] @ x[:2], x[2:] @ x[2:]
        return jnp.append(
            turning(x[:2], self.a - first - second / 4, 1.0),
            turning(x[2:], self.b - second - first / 2, self.w),
        )


class Driven(hb.DDE):
    """A clock drives y, which acts back on its frequency and its size. y -> -y is a symmetry."""

    dim = 4
    p: float = -0.1
    omega: float = 0.0
    c: float = -2.0
    damping: float = 0.0

    def delays(self):
        return [0.7]

    def rhs(self, t, x, delayed):
        clock, y = x[:2], x[2:]
        size = delayed[0, 2] ** 2
        own = turning(clock, 1 - clock @ clock + size, 2 + 3 * size) + 0.3 * (
            delayed[0, :2] - clock
        )
        driven = turning(y, self.p + self.c * (y @ y) + delayed[0, 0], self.omega)
        other = jnp.array([0.6 * clock[1] * delayed[0, 2], -self.damping * y[1]])
        return jnp.append(own, driven + other)


class SteadyCircle(hb.DDE):
    """The steady states lie on the circle x^2 + p^2 = 1."""

    dim = 1
    p: float = 0.0

    def rhs(self, t, x, delayed):
        return 1 - x**2 - self.p**2


def first(branch, kind):
    return next(each for each in branch.bifurcations if each.kind == kind)


def of_kind(curve, kind):
    return [each for each in curve.bifurcations if each.kind == kind]


def steady_branch(model, name, bounds, guess=0.0):
    return hb.continue_equilibrium(hb.find_equilibrium(model, guess), name, bounds)


NEURON_RANGES = {"a21": (0.0, 3.0), "taus": (0.0, 15.0)}
CUSP_RANGES = {"Q": (-0.5, 2.0), "E": (-1.0, 1.0)}


@functools.cache
def neuron_hopf_curve():
    hopf = first(steady_branch(TwoNeurons(), "a21", (0.0, 2.2)), "hopf")
    return hb.continue_bifurcation(hopf, NEURON_RANGES)


@functools.cache
def cusp_fold_curve():
    branch = steady_branch(Cusp(), "E", (-1, 1))
    fold = max((b for b in branch.bifurcations if b.kind == "fold"), key=lambda b: b.value)
    return hb.continue_bifurcation(fold, CUSP_RANGES)


@functools.cache
def mackey_glass_doubling():
    branch = hb.continue_orbit(hb.find_orbit(hb.models.MackeyGlass()), "tau", (0.9, 1.4))
    return first(branch, "period-doubling")


def assert_located(point, atol=1e-6, known=2e-11, **exact):
    """Within its own error, and that within `atol`. The `exact` values are `known` so well."""
    for name, value in exact.items():
        error = point.errors[name]
        assert abs(point.values[name] - value) <= error + known, point
        assert error < atol, point

"""Built-in models. The defaults of the neural ones are those of Coombes and Meijer."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._model.checks import check_count
from ._model.equations import DDE, Node
from ._model.graphs import Ring

__all__ = [
    "FiringRate",
    "Kuramoto",
    "LangKobayashi",
    "MackeyGlass",
    "StuartLandau",
    "WilsonCowan",
    "rate_ring",
    "wilson_cowan_ring",
]


class FiringRate(Node):
    """One population with delayed feedback: x' = -x + F(bias + w x(t - tau) + drive).

    F(x) = 1 / (1 + exp(-beta x)).
    """

    dim = 1
    beta: float = 20.0
    w: float = -1.0
    bias: float = 0.5
    tau: float = 2.0

    def delays(self) -> list[float]:
        return [self.tau]

    def rhs(self, t: Array, x: Array, delayed: Array, drive: Array) -> Array:
        return -x + jax.nn.sigmoid(self.beta * (self.bias + self.w * delayed[0] + drive))


class WilsonCowan(Node):
    """An excitatory population u and an inhibitory one v, with a common delay.

          u' = -u + F(bias_u + w_uu u(t - tau) - w_vu v(t - tau) + drive)
    kappa v' = -v + F(bias_v + w_uv u(t - tau) - w_vv v(t - tau))

    F(x) = 1 / (1 + exp(-beta x)). Nodes are coupled through u.
    """

    dim = 2
    beta: float = 20.0
    tau: float = 0.2
    kappa: float = 0.5
    w_uu: float = 1.0
    w_vu: float = 2.0
    w_uv: float = 1.0
    w_vv: float = 0.25
    bias_u: float = -0.05
    bias_v: float = -0.3

    def delays(self) -> list[float]:
        return [self.tau]

    def rhs(self, t: Array, x: Array, delayed: Array, drive: Array) -> Array:
        u, v = delayed[0]
        into_u = self.bias_u + self.w_uu * u - self.w_vu * v + drive
        into_v = self.bias_v + self.w_uv * u - self.w_vv * v
        rates = jax.nn.sigmoid(self.beta * jnp.stack([into_u, into_v]))
        return (rates - x) / jnp.array([1.0, self.kappa])


class MackeyGlass(DDE):
    """Blood cell production: x' = beta x(t - tau) / (1 + x(t - tau)^n) - gamma x."""

    dim = 1
    beta: float = 2.0
    n: float = 10.0
    gamma: float = 1.0
    tau: float = 1.0

    def delays(self) -> list[float]:
        return [self.tau]

    def rhs(self, t: Array, x: Array, delayed: Array) -> Array:
        return self.beta * delayed[0] / (1 + jnp.abs(delayed[0]) ** self.n) - self.gamma * x


class LangKobayashi(DDE):
    """A semiconductor laser with delayed optical feedback. The state is (Re E, Im E, n).

        E' = (1 + i alpha) n E + eta exp(i phi) E(t - tau)
        n' = epsilon (pump - n - (2 n + 1) |E|^2)

    Its symmetry turns E, so the external cavity modes are steady states with a `frequency`.
    Source: Lang and Kobayashi, IEEE J. Quantum Electron. 16 (1980), 347.
    """

    dim = 3
    alpha: float = 4.0
    pump: float = 0.1
    epsilon: float = 0.005
    eta: float = 0.005
    tau: float = 100.0
    phi: float = 0.0

    def delays(self) -> list[float]:
        return [self.tau]

    def symmetry(self, x: Array) -> Array:
        return jnp.array([-x[1], x[0], 0.0])

    def rhs(self, t: Array, x: Array, delayed: Array) -> Array:
        field, echo, n = x[:2], delayed[0, :2], x[2]
        feedback = jnp.cos(self.phi) * echo + jnp.sin(self.phi) * _times_i(echo)
        gain = n * (field + self.alpha * _times_i(field))
        carriers = self.epsilon * (self.pump - n - (2 * n + 1) * (field**2).sum())
        return jnp.append(gain + self.eta * feedback, carriers)


class StuartLandau(Node):
    """The normal form of a Hopf point: z' = (a + i omega - (1 + i shear) |z|^2) z + drive.

    The state is (Re z, Im z), and the coupling is other - own. Its symmetry turns z, so a
    phase-locked state is a steady state with a `frequency`.
    """

    dim = 2
    a: float = 1.0
    omega: float = 1.0
    shear: float = 0.0

    def symmetry(self, x: Array) -> Array:
        return _times_i(x)

    def coupling(self, own: Array, other: Array) -> Array:
        return other - own

    def rhs(self, t: Array, x: Array, delayed: Array, drive: Array) -> Array:
        square = (x**2).sum()
        return (self.a - square) * x + (self.omega - self.shear * square) * _times_i(x) + drive


class Kuramoto(Node):
    """A phase oscillator: x' = omega + drive, with the coupling sin(other - own - lag).

    A phase-locked state is a steady state with a `frequency`.
    Source: Sakaguchi and Kuramoto, Prog. Theor. Phys. 76 (1986), 576.
    """

    dim = 1
    angles = (0,)
    omega: float = 1.0
    lag: float = 0.0

    def symmetry(self, x: Array) -> Array:
        return jnp.ones(1)

    def coupling(self, own: Array, other: Array) -> Array:
        return jnp.sin(other - own - self.lag)

    def rhs(self, t: Array, x: Array, delayed: Array, drive: Array) -> Array:
        return self.omega + drive


def _times_i(z: Array) -> Array:
    return jnp.stack([-z[1], z[0]])


def _distances(n: int) -> np.ndarray:
    offsets = np.arange(check_count(n, "n"))
    return np.minimum(offsets, n - offsets)


def rate_ring(n: int = 7, tau_inter: float = 1.0) -> Ring:
    """An inhibitory ring of `FiringRate` nodes.

    Weights halve with each step of distance and sum to -2, the node's own feedback included.
    """
    weights = 0.5 ** _distances(n)
    weights *= -2 / weights.sum()
    node = FiringRate(beta=10.0, w=weights[0], bias=0.5, tau=1.5)
    weights[0] = 0
    return Ring(node, weights, tau_inter)


def wilson_cowan_ring(n: int = 7, tau_inter: float = 0.2) -> Ring:
    """A ring of `WilsonCowan` nodes. Weights fall as exp(-2 distance) and sum to 0.2."""
    weights = np.exp(-2.0 * _distances(n))
    weights[0] = 0
    if n > 1:
        weights *= 0.2 / weights.sum()
    return Ring(WilsonCowan(tau=1.5), weights, tau_inter)

"""A ring's orbit and all of its modes, as the ring grows."""

import numpy as np
from timing import cold, fastest, peak_bytes, timed

import jaxhb as hb

TOL = 1e-5


def all_to_all(n):
    """Equal weights, and delays of up to 2 whatever the size."""
    weights = np.r_[0, np.full(n - 1, 0.2 / (n - 1))]
    return hb.Ring(hb.models.WilsonCowan(tau=1.5), weights, 4 / n)


def check(orbit, spectrum, mode):
    """The determinant, which shares no discretisation with `floquet`, has its root there too."""
    sides = spectrum.exponents[mode, 0] + np.array([-1e-4, 1e-4])
    phase, log_abs = hb.floquet_determinant(orbit, sides, mode=mode)
    left, right = phase * np.exp(log_abs - log_abs.max())
    assert abs(1e-4 * (left + right) / (right - left)) < TOL


def measure(n, dense):
    ring = all_to_all(n) if dense else hb.models.wilson_cowan_ring(n)

    def work():
        return hb.floquet(hb.find_orbit(ring, tol=TOL), count=1, tol=TOL)

    with cold():
        first, (warm, spectrum) = timed(work)[0], fastest(work)
    name = f"{'all-to-all ' * dense}ring of {n}: orbit and all modes"
    row = {"work": name, "first": first, "warm": warm, "peak_bytes": peak_bytes()}
    finer = hb.find_orbit(ring, tol=1e-9)
    for mode in (1, n // 3, n // 2):
        check(finer, spectrum, mode)
    return [row]

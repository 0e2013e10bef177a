"""A ring's orbit and all of its modes, as the ring grows."""

import numpy as np
from timing import cold, fastest, peak_bytes, timed

import jaxhb as hb

TOL = 1e-5


def all_to_all(n):
    """Equal weights, and delays of up to 2 whatever the size."""
    weights = np.r_[0, np.full(n - 1, 0.2 / (n - 1))]
    return hb.Ring(hb.models.WilsonCowan(tau=1.5), weights, 4 / n)


def checked(work, first, warm, orbit, spectrum):
    """The row, if the determinant, which shares no discretisation with `floquet`, agrees."""
    row = {"work": work, "first": first, "warm": warm, "peak_bytes": peak_bytes()}
    finer, n = hb.find_orbit(orbit.model, orbit, tol=1e-9), orbit.model.n
    for mode in (1, n // 3, n // 2):
        sides = spectrum.exponents[mode, 0] + np.array([-1e-4, 1e-4])
        phase, log_abs = hb.floquet_determinant(finer, sides, mode=mode)
        left, right = phase * np.exp(log_abs - log_abs.max())
        assert abs(1e-4 * (left + right) / (right - left)) < TOL
    return row


def measure(n, dense):
    ring = all_to_all(n) if dense else hb.models.wilson_cowan_ring(n)

    def work():
        return hb.floquet(hb.find_orbit(ring, tol=TOL), count=1, tol=TOL)

    with cold():
        first, (warm, spectrum) = timed(work)[0], fastest(work)
    name = f"{'all-to-all ' * dense}ring of {n}: orbit and all modes"
    return [checked(name, first, warm, hb.find_orbit(ring, tol=TOL), spectrum)]


def wave(n):
    ring = hb.models.wilson_cowan_ring(n)
    orbit = hb.find_orbit(ring, wave=1, tol=TOL)

    def work():
        return hb.floquet(orbit, count=1, tol=TOL)

    with cold():
        first, (warm, spectrum) = timed(work)[0], fastest(work)
    return [checked(f"wave 1 of a ring of {n}: all modes", first, warm, orbit, spectrum)]

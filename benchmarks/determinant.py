"""What `floquet(method="determinant")` costs on the paper's rings, beside the default method."""

import functools

import numpy as np
from timing import timed

import jaxhb as hb

TOL = 1e-6
ORBITS = {
    "rate ring": (hb.models.rate_ring(7, 1.4), 0),
    "rate ring, wave 1": (hb.models.rate_ring(7, 1.5), 1),
    "Wilson-Cowan ring": (hb.models.wilson_cowan_ring(7, 5.3054), 0),
    "Wilson-Cowan ring, wave 1": (hb.models.wilson_cowan_ring(7, 1.0), 1),
}


def measure():
    rows = []
    for name, (model, wave) in ORBITS.items():
        orbit = hb.find_orbit(model, wave=wave)
        work = functools.partial(hb.floquet, orbit, count=2, tol=TOL)
        _, usual = timed(work)
        by_default, _ = timed(work)
        roots = functools.partial(work, method="determinant")
        first, _ = timed(roots)
        warm, spectrum = timed(roots)
        # The default method gives only a bound for a multiplier that is too small to meet `tol`.
        is_listed = np.isfinite(usual.exponents)
        assert (is_listed | (spectrum.exponents.real <= usual.bound[:, None])).all()
        gap = np.abs(spectrum.exponents - usual.exponents)[is_listed].max()
        assert gap <= 2 * TOL, f"The methods differ by {gap:.1e} on the {name}."
        rows.append(
            {
                "work": f"determinant's roots: {name}",
                "first": first,
                "warm": warm,
                "note": f"{orbit.harmonics} harmonics; default {by_default:.2g} s; gap {gap:.0e}",
            }
        )
    return rows

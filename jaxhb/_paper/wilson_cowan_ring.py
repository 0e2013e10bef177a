"""Figures 6 to 8: the ring of seven Wilson-Cowan nodes."""

import bisect
from typing import Any

import numpy as np

import jaxhb as hb

from .comparison import NOT_FOUND, Comparison, complete, crossings, stability_changes, verdict
from .panels import contour_grid, tidy_inset
from .patterns import Wanted, draw_patterns

_LOOP = 13.55, 14.0
_TOL = 1e-6
# A crest that strides 2 nodes is wave 3, and one that strides 3 is wave 2.
_PATTERNS = (
    Wanted(5.3, "synchrony", "synchrony", mode=1),
    Wanted(1.3, "wave, q = 1", "wave", wave=1),
    Wanted(2.3, "wave, q = 2", "wave", wave=3),
    Wanted(1.6, "wave, q = 3", "wave", wave=2),
    Wanted(6.2, "nearly synchronous", "clusters", mode=1),
    Wanted(6.5, "modulated wave", "modulated", wave=3),
)


def patterns(figure: Any) -> list[Comparison]:
    """Six simulated patterns of the Wilson-Cowan ring"""
    figure.set_size_inches(13, 6)
    return draw_patterns(figure.subplots(2, 3), hb.models.wilson_cowan_ring, _PATTERNS)


def contours(figure: Any) -> list[Comparison]:
    """The Wilson-Cowan ring's determinant contours on each side of an instability"""
    before, after = orbits = [
        hb.find_orbit(hb.models.wilson_cowan_ring(tau_inter=delay), harmonics=80, tol=1e-3)
        for delay in (5.2545, 5.3054)
    ]
    contour_grid(figure, orbits, (-0.4, 0.1), zoom=0.006)
    leading = hb.floquet(before).leading[:4]
    growing = " and ".join(f"{mode} ({leading[mode]:+.5f})" for mode in np.flatnonzero(leading > 0))
    return [
        Comparison("unstable modes at 5.2545", "2 and 3", growing or "none"),
        verdict("synchrony at 5.3054", "stable", hb.floquet(after)),
    ]


def exponents(figure: Any) -> list[Comparison]:
    """The Wilson-Cowan ring's exponents along the branch, with its loop"""
    figure.set_size_inches(11, 6)
    orbit = hb.find_orbit(hb.models.wilson_cowan_ring(), tol=_TOL)
    branch = complete(hb.continue_orbit(orbit, "tau_inter", (0.2, 14.0), tol=_TOL, progress=True))
    folds = sorted((b for b in branch.bifurcations if b.kind == "fold"), key=lambda b: b.value)
    _draw_exponents(figure.add_subplot(), branch)
    stated = ["1.3", "5.29", "6.12", "6.83", "11.72", "13.89"]
    return [
        *crossings("synchrony changes stability", stated, stability_changes(branch)),
        *crossings("the branch turns", ["13.65", "13.80"], folds),
        Comparison("real after the loop, up to", "13.91", _first_complex(branch, 13.85)),
    ]


def _draw_exponents(ax: Any, branch: hb.Branch) -> None:
    hb.plot.exponents(branch, ax=ax)
    inset = ax.inset_axes((0.64, 0.06, 0.33, 0.27))
    # A narrower range gives shorter steps.
    loop = complete(hb.continue_orbit(branch.at(_LOOP[0])[0], "tau_inter", _LOOP, tol=_TOL))
    hb.plot.exponents(loop, ax=inset)
    near = loop.leading
    margin = 0.1 * np.ptp(near)
    inset.set(xlim=_LOOP, ylim=(near.min() - margin, near.max() + margin))
    tidy_inset(inset, "the loop")


def _first_complex(branch: hb.Branch, start: float) -> str:
    """Where, beyond the loop, the leading multiplier of a mode first leaves the real axis."""

    def is_complex(value: float) -> bool:
        spectrum = hb.floquet(branch.at(value)[0], tol=_TOL)
        # In mode 0 the trivial exponent may come first, so the leading one is picked by value.
        exponents = spectrum.exponents[spectrum.exponents.real == spectrum.leading[:, None]]
        return bool((np.abs(np.sin(exponents.imag * spectrum.period)) > 1e-3).any())

    values = np.arange(start, _LOOP[1], 0.002)
    index = bisect.bisect_left(values, True, key=is_complex)
    return f"{values[index]:.3f}" if 0 < index < len(values) else NOT_FOUND

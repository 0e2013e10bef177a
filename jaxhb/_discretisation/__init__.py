"""Profiles in a basis, their delayed terms, and the balance equations with their derivatives.

An orbit is x(t) = X(t / T). X is its *profile*, and t / T is the *phase*. A profile is held as the
samples of a Fourier series, and a steady state as a single sample. With X_e for the delayed terms,
the samples satisfy the *balance equations*

    X' - T f(X, X_1, X_2, ...) = 0

Their linearisation about a profile is the *variational equation*. The samples are equally spaced in
the phase, unless a *warp* gathers them where the orbit is sharp. A *pinch* is a warp that gathers
them at the *breaks*, which are the phases at which a forced orbit is not smooth.

Start at `point.py`, `equations.py` and `chain_rule.py`.

How a solution is held:
    point.py             `Point`, which holds the unknowns.
    metric.py            The `Metric` for steps between points.
    basis.py             The constant basis of a steady state, and the Fourier basis of an orbit.
    warped.py            The bases whose samples a warp or a pinch has gathered.
    fourier.py           The transforms, derivatives and interpolation of equally spaced samples.
    frame.py             The forcing cycles, winding and rotation against which X is periodic.
    covers.py            Profiles that run round their orbit several times.
    measures.py          The amplitude of a profile, and the phases of its nodes.

The equations and their derivatives:
    equations.py         The balance equations as one JAX function, and the variational equation.
    chain_rule.py        The same in NumPy, from the model's pointwise programs.
    delay_operator.py    The delayed terms along a profile.
    phase_conditions.py  The conditions that fix a shift in time, or a turn along a symmetry.
    assembly.py          The dense matrix of a variational equation.
    characteristic.py    Its operator Delta(lambda), which is singular at an exponent.

Where the samples go:
    resolution.py        How many harmonics to use, and whether to warp time.
    refinement.py        Which basis to try next, when a solution is not accurate enough.
    warp.py              `Warp`, which gathers samples where an orbit is fast.
    kinks.py             When to stop refining an orbit whose equations have a kink in the state.

Forcing with pulses or jumps:
    forcing.py           Where the forcing switches, and where it could hide between samples.
    breaks.py            Finds the breaks, and builds the pinch for them.
    pinch.py             `Pinch`, a time coordinate that comes to a halt at each break.
    jumps.py             The variational equation, if its coefficients jump in time.

Other forms of the variational equation:
    algebraic.py         One with constraints, solved for its rates and its algebraic variables.
    components.py        That of a large, sparse system, with a node for each component.
    numerical_range.py   Bounds on the exponents of that sparse form.
"""

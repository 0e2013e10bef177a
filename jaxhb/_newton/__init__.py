"""The square problem, Newton's method with its error estimate, and the predictor-corrector step.

A `Problem` is a square system for the samples X of a profile and for some scalars s, such as the
logarithm of the period and a parameter. It has one condition for each scalar:

    F(X, s) = 0   the balance equations
    g(X, s) = 0   the conditions, such as one that fixes the phase

Its Jacobian is F_X, *bordered* by the columns F_s and the rows of g. A *step* predicts a point from
a `Trial`, and corrects it by Newton's method. The result is a `Solution`, with an error estimate
and a status.

Start at `problem.py`, `step.py` and `newton.py`.

What callers use:
    problem.py         `Problem`, and the `Family` of systems to which it belongs.
    step.py            The predictor-corrector step.
    adaptive.py        Solves again in finer bases, to meet the tolerance.
    solution.py        `Solution`, which Newton's method returns.
    implicit.py        Derivatives of a solution, by the implicit function theorem.

Newton's method:
    newton.py          The way in, and the choice of where the method runs.
    convergence.py     The outer loop, which renews the Jacobian and gives the status.
    iteration.py       The damped iteration on one factorisation.
    evaluators.py      The residuals and the Jacobian, by the chain rule or by autodiff.
    error_estimate.py  The error of a solution, from its correction in the doubled basis.
    limits.py          The checks that a residual does not make, such as for a negative delay.

The linear solvers:
    jacobian.py        `Jacobian`, the interface that they share.
    linear.py          The choice among the next three.
    dense.py           An LU of the whole matrix, for a small problem.
    two_level.py       An LU of the low harmonics, for an orbit with many.
    matrix_free.py     Preconditioned GMRES, for a problem too large for a matrix.
    sparse.py          GMRES preconditioned by a sparse LU, for a large, sparse system.

Units and sizes:
    scaling.py         The unit in which each component is measured.
    strengths.py       How strongly components act, which sets their units and a spectrum's mesh.
    memory.py          Which bases there is room for.
    hints.py           `SizeHints`: the sizes that a solution's spectrum will need.
"""

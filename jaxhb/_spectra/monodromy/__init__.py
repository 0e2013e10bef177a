"""Exponents as the eigenvalues of the monodromy operator.

A small perturbation of a solution with period T obeys the variational equation

    y'(t) = A(t) y(t) + sum over delayed terms of B_e(t) y(t - tau_e)

The monodromy operator takes the history of y to its history one period later. Its eigenvalues are
the multipliers exp(lambda T), so the largest give the rightmost exponents lambda. The method is:

1. Cut the period into cells, with a polynomial on each (discontinuous Galerkin). To apply the
   operator is then to solve a small linear system in each cell, one cell after another.
2. Find the largest eigenvalues by Arnoldi's method, in each invariant subspace of the symmetry.
3. Do so twice. The *main* operator is linearised about the solution plus its Newton correction.
   The *check* operator is linearised about the solution as it is, and has polynomials of one degree
   less. The difference between their eigenvalues estimates the error.
4. Enlarge the Krylov basis, refine the cells or refine the orbit, until the error is small enough.

A travelling wave repeats L times in a period, up to a renumbering of its nodes. Its operator
advances only by T / L, a *subperiod*. For any other solution the subperiod is the period.

Start at `solver.py`. These files drive the method:

    solver.py            finds the exponents at fixed sizes, and chooses the form of the operator
    sizing.py            chooses the mesh and the size of the Krylov basis
    refinement.py        grows those sizes, and refines the orbit, until the tolerance is met
    iteration.py         runs Arnoldi's method on a stack of operators, of any form
    ranking.py           tells when to stop iterating, and gives each exponent its error

These discretise the equation:

    cells.py             the Galerkin scheme on one cell
    operator.py          the mesh, the subperiods and the scaling of the history
    delay_stencils.py    each delayed term as a weighted sum over earlier cells

The operator has three forms, as a linear solver has. One is matrix-free, and is part of a JAX
program, for derivatives, accelerators and large networks:

    staged.py            takes its subspaces a few at a time
    advance.py           builds it, and applies it
    staged_terms.py      what the delayed terms add to each cell
    lumping.py           sums the many edges of a single node into one convolution
    sensitivity.py       derivatives of the eigenvalues

The other two are assembled, as dense blocks or as sparse matrices. They run in NumPy:

    direct.py            tells which systems are small, and takes their points a few at a time
    cell_equations.py    the linear system of each cell of a small system
    state_layout.py      the part of the history that its states hold, and their weights
    recurrence.py        its operator, as one gather and one product in each cell
    implicit.py          the operator of a large, sparse system, with a sparse LU for each cell

Two kinds of orbit have solvers of their own:

    ordinary.py          with no delay, the operator is a product of small matrices
    graded.py            an orbit with fronts or jumps gets cells of unequal width
    grading.py           places those cells
"""

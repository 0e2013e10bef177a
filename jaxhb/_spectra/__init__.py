"""The exponents that decide stability: Floquet exponents, and the roots of steady states.

A small perturbation of a solution obeys a linear delay equation, the *variational equation*. Its
solutions exp(lambda t) z(t), with z periodic, give the exponents lambda. Those of a steady state
are its characteristic roots. A symmetry splits the perturbations into *modes*, each with exponents
of its own. There are four families of methods.

    monodromy/     Eigenvalues of the operator that advances a history by one period. This takes
                   any solution, under `jit` too, and has quicker forms for special equations.
    roots/         Roots of a steady state's characteristic matrix, checked by counting them.
    hill/          Roots of Hill's operator, mode by mode, for a wave on a large ring.
    determinant/   Roots of the determinant of Coombes and Meijer. This runs only on request.

Start at `choice.py`, which holds the rules for choosing a method. The public calls are in:

    floquet.py          `floquet`, and the call of the monodromy solver that other calls share.
    spectrum.py         `Spectrum`, which `floquet` and `characteristic_roots` return.
    eigenfunctions.py   `perturb`, and the function z that belongs to an exponent.
    master.py           `master_stability`, for a synchronous state on any graph.
    phase_response.py   The phase response of an orbit, from the adjoint equation.

The methods share:

    exponents.py        What a solver is asked for, and the `Exponents` that it returns.
    essential.py        A bound on the essential spectrum of a neutral equation.
    feedback.py         The removal of edges that lie on no loop, and so move no exponent.
"""

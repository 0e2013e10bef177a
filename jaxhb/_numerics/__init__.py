"""Arrays, pytrees, linear algebra, compiling and threads. Nothing here knows of equations.

A numerical routine is written once, for one point, and takes its array module and its control flow
from `arrays.py`. It then runs on NumPy arrays, on JAX's tracers, or on a `Batch`, which looks like
one point's array and holds a row for every point. Work *on the host* runs in NumPy, and compiles
nothing. A *program* is a function that JAX has compiled.

Start at `arrays.py`, `host_batch.py` and `compile.py`.

Arrays and batches:
    arrays.py         `backend`, the loops and branches that serve NumPy and JAX, and `record`.
    host_batch.py     `Batch`, which does for NumPy what `vmap` does for JAX.
    batching.py       Making the pytrees of several points into one batch, and taking it apart.
    jobs.py           Adaptive work as generators, which can run alone or in batches.
    intervals.py      Locating places among intervals that repeat with period 1.
    gauss.py          The Gauss-Legendre rule.

Linear algebra:
    dense.py          Dense routines that never hand LAPACK a batch on the CPU.
    lu.py             The LU factorisation, on the host and in a program.
    schur.py          Eigenpairs by the QR algorithm, which an accelerator can batch.
    gram_schmidt.py   Orthonormal bases that grow, for the next two.
    arnoldi.py        Block Arnoldi iteration, for the largest eigenvalues of operators.
    gmres.py          Restarted GMRES.
    sparse_lu.py      Sparse matrices of one pattern, and their LU factors.
    one_thread.py     Keeps BLAS to one thread during small work.

Working with JAX:
    compile.py        `compiled`, a `jit` for arguments whose leaves need not all be arrays.
    derivatives.py    Marks that give a value no derivative, or a NaN one where it would mislead.
    threads.py        Work in other threads, while XLA compiles or LAPACK runs.
    pickling.py       Keeps models whole when cloudpickle sends their classes by value.
    jax_internals.py  All that is taken from the parts of JAX that may change without notice.
"""

"""Models as users write them, and the one form in which solvers see them.

A user writes a `DDE`, or a `Node` that may go on a `Ring` or a `Network`. Every solver takes a
`DelaySystem`, which is a set of nodes and of delayed terms that each read the past of one node:

    x_i'(t) = f_i(t, x_i(t), the delayed terms whose target is i)

`reduction.as_system` turns the first into the second, in four steps.

1. It traces the user's equation to find its `Layout`: how many delays it has and of which kinds,
   and whether it is forced, or has angles, a continuous symmetry or a mass matrix.
2. It lists the delayed terms in a `Graph`: one for each delay of each node, then one for each edge.
   If the solution has a `Symmetry`, only one node of a ring, or one of each cluster, is kept.
3. It wraps the model, the layout and the graph in a `LoneSystem`, a `RingSystem` or a
   `NetworkSystem`. Their methods take real coordinates, and call the user's functions.
4. It checks what depends on the values of the parameters, such as the signs of the delays.

Start at `system`, `reduction` and `written`.

What users write:
    equations     `DDE` and `Node`.
    graphs        `Ring` and `Network`.
    delays        What `delays()` may list beside numbers, and how that list is read.
    parameters    Parameters by name, and how they are read and changed.
    observation   What an instrument sees of a state, and the noise that drives it.
    sparse        A network's matrices, if they were given sparse.
    per_node      Which parameters of a network differ from node to node.

What solvers see:
    system        `DelaySystem`, the abstract class.
    reduction     `as_system`, and the other functions that ask what kind a model is.
    written       The systems of one equation, of a ring and of a network.
    layout        What kind of equation a user wrote.
    user_methods  The calls of that equation's methods, in real coordinates.
    terms         `Graph`: which node each delayed term reads, and which it drives.
    past          `Past`: the lag and the filter of each term.
    densities     The densities of distributed delays.
    coordinates   The real coordinates of complex states.
    mass          A mass matrix, written as a term that reads the present derivative.
    constraints   A system with a mass matrix, solved for its algebraic variables.

Symmetries of the nodes:
    symmetry      Waves on a ring and clusters, and the modes into which each splits a perturbation.
    partitions    The clusters that a model allows.
    balanced      The search for those clusters, on the graph alone.
    synchrony     The system whose exponents are the master stability function.

Continuous symmetries of the state:
    group         The generator, and its exponential.
    turning       The delayed terms in a rotating frame.

Derivatives:
    pointwise        The compiled programs for the right-hand side and its first derivatives.
    pointwise_calls  The calls of those programs from NumPy, for any number of samples.
    sparsity         The sparse Jacobian of one equation with many components.
    guard            Derivatives that exist, where autodiff would give zero times infinity.
    moduli           Higher derivatives of the modulus of a complex number, at zero.

Checks:
    checks          The checks of a model, and of common arguments.
    number_checks   That fields hold numbers, and that methods return them.
    complex_checks  That a complex model is real where it must be.
    declarations    That the equations have the period, angles and symmetry that they declare.
    fingerprint     The values by which a saved file recognises its model.
"""

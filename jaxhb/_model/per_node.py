"""Which parameters of a network's node differ from node to node."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from .equations import Equation, Node, declared_float
from .graphs import Network
from .layout import layout_of
from .parameters import traceable


def first_node(network: Network, varying: Sequence[bool]) -> Node:
    leaves, structure = jax.tree.flatten(network.node)
    first = [leaf[0] if each else leaf for leaf, each in zip(leaves, varying, strict=True)]
    return traceable(jax.tree.unflatten(structure, first))


def per_node_leaves(network: Network) -> tuple[bool, ...]:
    """Which leaves of the node hold a value for each node."""
    leaves = jax.tree.leaves(network.node)
    fits = tuple(np.shape(leaf)[:1] == (network.n,) and leaf.dtype.kind == "f" for leaf in leaves)
    if network._stacked:
        return fits
    try:
        layout_of(first_node(network, declared := _declared_per_node(network.node, network.n)))
    except (TypeError, ValueError):
        if not any(fits):
            raise
        return fits  # the node makes no sense with these arrays whole, so they hold a row for each
    return tuple(declared)


def _declared_per_node(node: Equation, n: int) -> list[bool]:
    scalars = {field.name for field in dataclasses.fields(node) if declared_float(field)}
    varying = []
    for path, leaf in jax.tree.leaves_with_path(node):
        varying.append(len(path) == 1 and path[0].name in scalars and np.ndim(leaf) > 0)
        if varying[-1] and np.shape(leaf) != (n,):
            raise ValueError(
                f"node.{path[0].name} has shape {np.shape(leaf)}. Give one value, or one for "
                f"each of the {n} nodes."
            )
    return varying

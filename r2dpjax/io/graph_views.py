"""Tell networkx's views of a graph apart, without importing it."""

from collections.abc import Hashable
from typing import Any

from r2dpjax.io.scalars import is_a

_VIEWS = "networkx.classes.reportviews"


def is_graph_or_view(data: object) -> bool:
    """Say whether this is a graph, or a view of its nodes, edges or degrees."""
    return is_a(data, "networkx", "Graph") or type(data).__module__ == _VIEWS


def is_node_or_edge_view(data: object) -> bool:
    """Say whether this is ``graph.nodes`` or ``graph.edges``, which are also Mappings."""
    return is_a(data, _VIEWS, "NodeView", "OutEdgeView")


def is_degree_view(data: object) -> bool:
    """Say whether this is ``graph.degree``, of any kind of graph."""
    return is_a(data, _VIEWS, "DiDegreeView")


def is_attribute_view(data: Any) -> bool:
    """Say whether this is ``graph.nodes(data=name)`` or ``graph.edges(data=name)``."""
    # The view has no public way to tell, and its items are private.
    return is_a(data, _VIEWS, "NodeDataView", "OutEdgeDataView") and type(data._data) is not bool


def node_values(view: Any) -> dict[Hashable, object]:
    """Return a view of one value for each node, sorted by node.

    A graph keeps its nodes in the order that its edges brought them in, which is private.
    """
    if not (is_degree_view(view) or is_a(view, _VIEWS, "NodeDataView")):
        raise TypeError(
            "value must have a number for each node, as graph.degree and graph.nodes(data=name) "
            f"do, got a {type(view).__name__}. Its edges would be published as labels: pass an "
            "adjacency matrix over a public list of nodes instead."
        )
    return dict(sorted(view, key=lambda pair: _node_order(pair[0])))


def _node_order(node: Hashable) -> tuple[str, int | str]:
    return type(node).__name__, node if isinstance(node, int | str) else repr(node)

"""Pictures of structures, families and fitted models. Names are loaded on first use."""

from typing import TYPE_CHECKING

from spingraph_ext.lazy import loader

if TYPE_CHECKING:
    from spingraph_ext.view.counts import plot_symmetry_counts
    from spingraph_ext.view.fit_plots import plot_interactions, plot_parity
    from spingraph_ext.view.graph import plot_graph
    from spingraph_ext.view.interactive import plot_structure_3d
    from spingraph_ext.view.magnon_plot import plot_magnons
    from spingraph_ext.view.notebook import notebook_html
    from spingraph_ext.view.page import write_page
    from spingraph_ext.view.pattern_plot import plot_pattern
    from spingraph_ext.view.static import plot_structures
    from spingraph_ext.view.subgroups import plot_subgroups

__all__ = [
    "notebook_html",
    "plot_graph",
    "plot_interactions",
    "plot_magnons",
    "plot_parity",
    "plot_pattern",
    "plot_structure_3d",
    "plot_structures",
    "plot_subgroups",
    "plot_symmetry_counts",
    "write_page",
]

__getattr__ = loader(
    __name__,
    {
        "view.counts": ("plot_symmetry_counts",),
        "view.fit_plots": ("plot_interactions", "plot_parity"),
        "view.graph": ("plot_graph",),
        "view.interactive": ("plot_structure_3d",),
        "view.magnon_plot": ("plot_magnons",),
        "view.notebook": ("notebook_html",),
        "view.page": ("write_page",),
        "view.pattern_plot": ("plot_pattern",),
        "view.static": ("plot_structures",),
        "view.subgroups": ("plot_subgroups",),
    },
)


def __dir__() -> list[str]:
    return list(__all__)

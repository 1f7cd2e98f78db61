"""The plots that a case asks for in `[output.plots]`."""

from matplotlib.figure import Figure

from thermoflow.report.figures.plots import finish, panel_for_each
from thermoflow.store.pictures import Pictures


def case_plots(runs: list[Pictures]) -> Figure:
    """Each curve has one colour. That of a run to compare with is dashed."""
    *others, last = runs
    figure, shown = panel_for_each(len(last.plots), row_height=3.3)
    for axes, (title, plot) in zip(shown, last.plots.items(), strict=True):
        for index, (name, values) in enumerate(plot.curves.items()):
            axes.plot(plot.x, values, color=f"C{index}", label=name)
            for other in (run.plots[title] for run in others):
                axes.plot(other.x, other.curves[name], "--", color=f"C{index}", linewidth=0.9)
        if len(plot.curves) > 1:
            axes.legend(frameon=False, fontsize=9)
        axes.set_title(title, parse_math=False)
        finish(axes, plot.x_label, plot.y_label)
        for text in (axes.xaxis.label, axes.yaxis.label, *getattr(axes.get_legend(), "texts", ())):
            text.set_parse_math(False)
    return figure

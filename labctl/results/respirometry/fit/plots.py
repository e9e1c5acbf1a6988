"""The plots of a fit: the model over the points, and the residuals."""

from labctl.base.page import Plot
from labctl.results.plots import GREY, plotly_figure, series
from labctl.results.respirometry.fit.search import Fit
from labctl.results.respirometry.plots import Curve, our_plots
from labctl.results.respirometry.runs import RespirometerRun

_CURVE_POINTS = 1500


def fit_plots(run: RespirometerRun, fit: Fit) -> list[Plot]:
    experiment, model = fit.experiment, fit.experiment.model.name.upper()
    bars = {"array": (2 * fit.stderr).round(4).tolist(), "color": GREY, "thickness": 1, "width": 0}
    hours = experiment.points.time_s / 3600
    residuals = series("± two standard errors", hours, fit.residuals, "markers", error_y=bars)
    title = f"{run.name}: residuals" if run.name else "Residuals"
    return [
        *our_plots(run, [Curve(model, *experiment.curve(fit.at, _CURVE_POINTS))]),
        plotly_figure(title, [residuals], "Time [h]", f"OUR less {model} [mg/L/h]", yaxis={"zeroline": True}),
    ]

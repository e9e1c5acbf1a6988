"""The response to a dose as the fitted model gives it, in the form that the analyses and plots share."""

from dataclasses import replace

import numpy as np

from labctl.analysis.dose.figures import response_of
from labctl.analysis.dose.phases import Choice
from labctl.analysis.intervals import with_error
from labctl.results.respirometry.findings import Findings
from labctl.results.respirometry.responses import (
    EvaluatedDose,
    check_dose,
    check_endogenous,
    place_of,
    recently_endogenous,
)
from labctl.results.respirometry.runs import Dose, RespirometerRun

_LEAST_BASELINE_ERROR = 0.002


def fitted_dose(run: RespirometerRun, dose: Dose, findings: Findings, choice: Choice) -> EvaluatedDose:
    fit, place, response = choice.best, place_of(run, dose), response_of(choice)
    response = replace(response, time_s=response.time_s + dose.time_s)
    figures = {"delta_o2": response.delta_o2, "peak_our_ex": response.peak_our_ex}
    readings = fit.problem.readings
    if readings and not len(readings.air.switch_s):
        response = replace(response, baseline=np.zeros(len(response.time_s)))
        figures["kla"] = fit.parameter("kla_per_h")
    else:
        level = fit.parameter("endogenous")
        figures["endogenous_our"] = with_error(level, _LEAST_BASELINE_ERROR * level.value)
        if not fit.sludge.old_store:
            check_endogenous(findings, place, recently_endogenous(run, dose))
    return EvaluatedDose(dose, place, response, None, figures, check_dose(run, dose, findings, response))

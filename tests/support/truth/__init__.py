"""Respirometer logs with a known truth, from physics that is drawn at random.

This is the independent check of labctl's respirometry. It shares no code with labctl or its simulators, and
its ranges are those of real vessels, probes and sludges, whatever labctl can make of them.

    from support.truth import PLAIN, sawtooth

    log = sawtooth(7, **PLAIN, band_mg_l=0.5, stages=2)
    log.write_csv(path, air=False)
    log.mean_our(point["start_s"], point["end_s"])

A test takes a seed, and any parameter below as a keyword. Fixing one leaves the draws of the others as they
were, except where a range depends on it. `log.drawn` has every parameter as an attribute.

Half of the draws have each of tail_s, wander_mg_l, surface_kla_per_h and k_o_mg_l, and the rest have 0.
Give True for one that is always drawn. `PLAIN` turns all four off.

Tests, and their own parameters
    sawtooth    our_mg_l_h 5..150; course "steady", "drift", "steps" or "pulses"; duration_s, or else long
                enough for very roughly `teeth` 8..20
    acetate     storage (False unless given); pulses 1..3; cod_mg_l of each; dose_s of the first; spacing_s;
                duration_s
    wastewater  rbcod_mg_l and x_s_mg_l, of the wastewater itself; dilution; dose_s; duration_s; hydrolysis
                "first-order" or "surface", with k_h_per_d and k_x; dilutes_sludge (False unless given: the
                wastewater takes the place of supernatant)
    decay       duration_s, 1 to 3 days

Sludge, in all but `sawtooth`
    x_h_mg_l, b_h_per_d; with a dose y_h, mu_per_d, k_s_mg_l; with storage y_sto, k_sto_per_d, k_store, and
    the derived y_net = y_sto * y_h, where y_h and mu_per_d are those of growth on the store

Vessel
    band_mg_l 0.3..2, above bottom_mg_l; saturation_mg_l 9.09; kla_per_h; surface_kla_per_h 0..1
    k_o_mg_l 0..0.2; tail_s 0..8 and onset_s, the time constants of the bubbles as the air goes off and on
    air_always_on (False unless given); fast_control, if the controller reads each second, not with the logger

Probe
    lag_s 5..60 in all; stages 1 or 2; second_share of the lag; interval_s 1..30; noise_mg_l 0.002..0.025
    wander_mg_l 0..0.05, correlated over wander_s 30..600; resolution_mg_l 0.01 or 0.001

A `Log`
    time_s, do_mg_l, air    what the logger wrote; `air` is the state just after the reading
    write_csv(path, air=True)
    true_time_s, true_do_mg_l, our_at(time_s), mean_our(start_s, end_s)
    off_spans               (off_s, on_s) of the air; the first and the last may be cut by the ends of the log
    doses                   (time_s, mg COD/L of the vessel)
    b_h_per_d, x_h_at(time_s)    the decay rate at the DO that the sludge had, and its active biomass

Judging labctl, as benchmarks/accuracy.py does
    verdict = judge("our", log, lambda *args: labctl(*args).stdout, tmp_path / "log.csv", air=False)
    score([verdict, ...], "our")    due, given, rms, mean, worst, held, half_width, width
    verdict.faults                  counts of "unlisted falls", "false storage" and their like
The analyses are "our" (figures our, probe_lag), "rbcod" (rbcod, x_s), "yield" (y_h, or y_sto and y_net) and
"decay" (b_h, x_h). Errors are shares of the truth, but for yields. `surface=False` does not state its kLa.
"""

from .experiments import PLAIN, acetate, decay, sawtooth, wastewater
from .judging import judge, score
from .log import Log

__all__ = ["PLAIN", "Log", "acetate", "decay", "judge", "sawtooth", "score", "wastewater"]

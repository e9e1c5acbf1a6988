"""The oxygen balance of a vessel whose air is switched on the reading of a slow, noisy probe.

dDO/dt = (kLa * bubbles + surface kLa) * (saturation - DO) - OUR, in steps of at most a second.
"""

import math

import numpy as np
from scipy.signal import lfilter

from .log import Log
from .sludge import UPTAKE, X_H, our_range

RUN_IN_S = 600
"""The vessel runs for this long before the log starts, which therefore starts anywhere in a tooth."""


def draw_probe(draw):
    draw.uniform("lag_s", 5, 60)
    draw.choice("stages", 1, 2)
    draw.uniform("second_share", 0.15, 0.5)
    draw.choice("interval_s", 1, 2, 3, 5, 10, 15, 20, 30)
    draw.log_uniform("noise_mg_l", 0.002, 0.025)
    draw.sometimes("wander_mg_l", 0.005, 0.05)
    draw.log_uniform("wander_s", 30, 600)
    draw.choice("resolution_mg_l", 0.01, 0.01, 0.001)
    draw.log_uniform("band_mg_l", 0.3, 2)


def draw_vessel(draw, lowest_our, highest_our):
    """As a user would set it up: DO stays off zero, rises to the top with air, and falls without."""
    p = draw.drawn
    saturation = draw.default("saturation_mg_l", 9.09)
    undershoot = highest_our * (p.lag_s + p.interval_s) / 3600
    least = min(max(2, 1.5 + undershoot), 5)
    bottom = draw.uniform("bottom_mg_l", least, max(least, 6 - p.band_mg_l))
    always_on = draw.default("air_always_on", False)
    needed = highest_our / (saturation - (3 if always_on else bottom + p.band_mg_l))
    draw.log_uniform("kla_per_h", max(1.3 * needed, 6), max(3 * needed, 30))
    most = min(1, 0.6 * lowest_our / (saturation - bottom))
    draw.sometimes("surface_kla_per_h", 0.1 * most, most)
    draw.sometimes("k_o_mg_l", 0.02, 0.2)
    draw.choice("onset_s", 0.0, draw.sometimes("tail_s", 1, 8))
    draw.choice("fast_control", False, True)


def stage_weights(tau_s, step_s):
    """The weights of a lag's last output, last input and new input. Exact for a straight input."""
    if tau_s == 0:
        return 0.0, 0.0, 1.0
    kept = math.exp(-step_s / tau_s)
    mean = tau_s / step_s * (1 - kept)
    return kept, mean - kept, 1 - mean


def probe_errors(draw, count, step_s):
    p = draw.drawn
    kept = math.exp(-step_s / p.wander_s)
    kicks = draw.normals("wander", count)
    kicks[1:] *= math.sqrt(1 - kept**2)
    return p.noise_mg_l * draw.normals("noise", count) + p.wander_mg_l * lfilter([1], [1, -kept], kicks)


class Vessel:
    """The state of the balance, and its history at every step."""

    def __init__(self, draw, our):
        p = self.p = draw.drawn
        self.steps_per_reading = math.ceil(p.interval_s)
        self.step_s = p.interval_s / self.steps_per_reading
        self.run_in = self.steps_per_reading * math.ceil(RUN_IN_S / p.interval_s)
        self.steps = self.run_in + int(p.duration_s / self.step_s) + 1
        self.errors = probe_errors(draw, self.steps, self.step_s).tolist()
        if p.air_always_on:
            do = self.usual_do = p.saturation_mg_l - our / (p.kla_per_h + p.surface_kla_per_h)
        else:
            self.usual_do = p.bottom_mg_l + p.band_mg_l / 2
            do = p.bottom_mg_l + p.band_mg_l * draw.stream("start").random()
        self.state = (do, do, do, p.air_always_on, float(p.air_always_on))
        self.history = []

    def run(self, steps, uptake, grid_s):
        """Go on, given the unlimited `uptake` at each `grid_s`. Gives the sludge's clock, in grid steps."""
        p, step_s, errors, record = self.p, self.step_s, self.errors, self.history.append
        second_s = p.lag_s * p.second_share if p.stages == 2 else 0
        a1, b1, c1 = stage_weights(p.lag_s - second_s, step_s)
        a2, b2, c2 = stage_weights(second_s, step_s)
        bubble_weights = [stage_weights(tau_s, step_s) for tau_s in (p.tail_s, p.onset_s)]
        kla, surface = p.kla_per_h * step_s / 3600, p.surface_kla_per_h * step_s / 3600
        saturation, resolution, k_o = p.saturation_mg_l, p.resolution_mg_l, p.k_o_mg_l + 1e-9
        bottom, top = p.bottom_mg_l, math.inf if p.air_always_on else p.bottom_mg_l + p.band_mg_l
        bottom, top = bottom + 1e-9, top - 1e-9  # a rounded reading that equals a limit has reached it
        control_every = 1 if p.fast_control else self.steps_per_reading
        tick = step_s / grid_s * (k_o + self.usual_do) / self.usual_do
        do, inner, probe, air, bubbles = self.state
        clock, taken, reading, clocks = 0.0, uptake[0], math.nan, [0.0]
        for step in range(len(self.history), len(self.history) + steps):
            if step % control_every == 0:
                reading = probe + errors[step]
                if resolution:
                    reading = round(reading / resolution) * resolution
                air = reading < top if air else reading <= bottom
            record((do, reading, air))
            clock += tick * do / (k_o + do)
            clocks.append(clock)
            cell = int(clock)
            total = uptake[cell] + (clock - cell) * (uptake[cell + 1] - uptake[cell])
            kept, _, rest = bubble_weights[air]
            transfer = surface + kla * (air + (bubbles - air) * (1 - rest))
            bubbles = air + (bubbles - air) * kept
            new_do = do + (transfer * (saturation - do) - (total - taken)) / (1 + transfer / 2)
            if new_do < 0:
                new_do = 0.0
            new_inner = a1 * inner + b1 * do + c1 * new_do
            probe = a2 * probe + b2 * inner + c2 * new_inner
            do, inner, taken = new_do, new_inner, total
        self.state = (do, inner, probe, air, bubbles)
        return np.array(clocks)


def record(draw, sludge, doses=(), grid_s=1.0):
    """Run a test. The sludge's states are worked out at each `grid_s`."""
    draw_vessel(draw, *our_range(sludge, doses, draw.drawn.duration_s))
    drawn, state = draw.finish(), sludge.start()
    first_our = float(sludge.states(state, np.array([0, 1.0]))[1, UPTAKE]) * 3600
    vessel = Vessel(draw, first_our)
    step_s, fastest = vessel.step_s, 1 + drawn.k_o_mg_l / vessel.usual_do
    run_in_s = 2 * fastest * vessel.run_in * step_s
    vessel.run(vessel.run_in, [0, first_our * run_in_s / 3600], run_in_s)

    edges = [0, *(round(dose.time_s / step_s) for dose in doses), vessel.steps - vessel.run_in]
    uptake, x_h, lived_s = [], [], 0.0
    for dose, steps in zip([None, *doses], np.diff(edges).tolist(), strict=True):
        grid = np.arange(int(steps * step_s * fastest / grid_s) + 3)
        states = sludge.states(dose.added_to(state) if dose else state, grid * grid_s)
        clock = vessel.run(steps, states[:, UPTAKE].tolist(), grid_s)
        uptake.append(np.interp(clock[:-1], grid, states[:, UPTAKE]))
        x_h.append(np.interp(clock[:-1], grid, states[:, X_H]))
        state = np.array([np.interp(clock[-1], grid, column) for column in states.T])
        lived_s += clock[-1] * grid_s

    do, reading, air = np.array(vessel.history[vessel.run_in :]).T
    time_s, logged = np.arange(len(do)) * step_s, slice(None, None, vessel.steps_per_reading)
    switches = np.flatnonzero(np.diff(np.r_[1, air, 1])).clip(max=len(do) - 1)
    return Log(
        drawn=drawn,
        time_s=time_s[logged],
        do_mg_l=reading[logged],
        air=air[logged] > 0,
        off_spans=[(off_s, on_s) for off_s, on_s in time_s[switches].reshape(-1, 2).tolist() if on_s > off_s],
        doses=[(dose.time_s, dose.s_s_mg_l + dose.x_s_mg_l) for dose in doses],
        true_time_s=time_s,
        true_do_mg_l=do,
        uptake_mg_l=np.concatenate(uptake),
        x_h_mg_l=np.concatenate(x_h),
        pace=lived_s / (len(do) * step_s),
    )

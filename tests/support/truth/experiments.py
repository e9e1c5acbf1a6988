"""The ready-made tests. The package's docstring lists their parameters."""

import numpy as np

from .draws import Draws
from .sludge import Course, Dose, Heterotrophs
from .vessel import draw_probe, record

PLAIN = {"tail_s": 0.0, "wander_mg_l": 0.0, "surface_kla_per_h": 0.0, "k_o_mg_l": 0.0}
HIGHEST_EXOGENOUS_OUR = 125
"""In mg/L/h. A user dilutes a sludge that is faster."""


def begin(seed, fixed):
    draw = Draws(seed, fixed)
    draw_probe(draw)
    return draw


def sawtooth(seed, **fixed):
    draw = begin(seed, fixed)
    p, our = draw.drawn, draw.log_uniform("our_mg_l_h", 5, 150)
    tooth_s = 1.5 * p.band_mg_l / our * 3600 + 3 * (p.lag_s + p.interval_s)
    duration_s = draw.default("duration_s", round(draw.choice("teeth", *range(8, 21)) * tooth_s))
    course = draw.choice("course", "steady", "drift", "steps", "pulses")
    share = np.linspace(0, 1, int(duration_s) + 1)
    stream, factor = draw.stream("changes"), np.ones_like(share)
    if course == "drift":
        factor = (stream.uniform(1.2, 2) ** stream.choice([-1, 1])) ** (share - 0.5)
    elif course == "steps":
        for start in sorted(stream.uniform(0.1, 0.9) for _ in range(stream.randint(1, 3))):
            factor[share >= start] = 2 ** stream.uniform(-1, 1)
    elif course == "pulses":
        # Each starts at once and ends as a substrate runs out, within a fraction of a tooth.
        for start in (stream.uniform(0.1, 0.3), stream.uniform(0.55, 0.7)):
            end, fading = start + stream.uniform(0.1, 0.2), stream.uniform(0.002, 0.02)
            factor += stream.uniform(0.5, 3) * (share >= start) * (1 - np.tanh((share - end) / fading)) / 2
    elif course != "steady":
        raise ValueError(f"There is no course {course!r}")
    # A change that would leave the range of 5 to 150 moves the whole course instead.
    factor *= min(1, max(150, our) / (our * factor.max()))
    factor *= max(1, min(5, our) / (our * factor.min()))
    return record(draw, Course(our * factor))


def draw_biomass(draw):
    return {
        "x_h_mg_l": draw.log_uniform("x_h_mg_l", 700, 2000),
        "b_h_per_d": draw.uniform("b_h_per_d", 0.12, 0.45),
    }


def draw_direct_growth(draw):
    y_h = draw.uniform("y_h", 0.5, 0.7)
    fastest = min(6, HIGHEST_EXOGENOUS_OUR * 24 / draw.drawn.x_h_mg_l * y_h / (1 - y_h))
    return {"y_h": y_h, "mu_per_d": draw.uniform("mu_per_d", fastest / 3, fastest)}


def draw_storage(draw):
    y_sto, y_h = draw.uniform("y_sto", 0.7, 0.9), draw.uniform("y_h", 0.55, 0.8)
    draw.drawn.y_net = y_sto * y_h
    fastest = min(12, HIGHEST_EXOGENOUS_OUR * 24 / draw.drawn.x_h_mg_l / (1 - y_sto))
    return {
        "y_sto": y_sto,
        "y_h": y_h,
        "k_sto_per_d": draw.uniform("k_sto_per_d", fastest / 3, fastest),
        "mu_per_d": draw.uniform("mu_per_d", 1, 3),
        "k_store": draw.log_uniform("k_store", 0.1, 1),
    }


def acetate(seed, **fixed):
    draw = begin(seed, fixed)
    biomass, storage = draw_biomass(draw), draw.default("storage", False)
    kinetics = draw_storage(draw) if storage else draw_direct_growth(draw)
    sludge = Heterotrophs(**biomass, **kinetics, k_s_mg_l=draw.log_uniform("k_s_mg_l", 0.5, 10))
    cod = draw.uniform("cod_mg_l", 0.02 * sludge.x_h_mg_l, 0.05 * sludge.x_h_mg_l)
    removal_per_s = (sludge.k_sto_per_d or sludge.mu_per_d / sludge.y_h) * sludge.x_h_mg_l / 86400
    used_s = round((cod + 5 * sludge.k_s_mg_l) / removal_per_s)
    first_s = draw.choice("dose_s", *range(3600, 10801, 60))
    waits_s = range(7200, 21601, 60) if storage else range(3600, 9001, 60)
    spacing_s = draw.choice("spacing_s", *(used_s + wait_s for wait_s in waits_s))
    pulses = draw.choice("pulses", 1, 1, 2, 3)
    draw.default("duration_s", first_s + pulses * spacing_s)
    return record(draw, sludge, [Dose(first_s + n * spacing_s, cod) for n in range(pulses)])


def wastewater(seed, **fixed):
    draw = begin(seed, fixed)
    biomass, growth = draw_biomass(draw), draw_direct_growth(draw)
    dilution = draw.uniform("dilution", 1.5, 4)
    kept = 1 - 1 / dilution if draw.default("dilutes_sludge", False) else 1.0
    s_s = draw.uniform("rbcod_mg_l", 40, 160) / dilution
    x_s = draw.uniform("x_s_mg_l", 100, 400) / dilution
    x_h = biomass["x_h_mg_l"] * kept
    # What is slowly biodegradable is, by definition, freed more slowly than the cells could use it.
    most_per_d = 0.5 * growth["mu_per_d"] / growth["y_h"] * x_h / max(x_s, 1e-9)
    if draw.choice("hydrolysis", "first-order", "surface") == "surface":
        k_x = draw.log_uniform("k_x", 0.03, 0.3)
        fastest = min(5, most_per_d * (k_x + x_s / x_h))
    else:
        k_x, fastest = draw.default("k_x", None), min(40, most_per_d)
    k_h = draw.uniform("k_h_per_d", 0.3 * fastest, fastest)
    k_s = draw.log_uniform("k_s_mg_l", 0.5, 5)
    sludge = Heterotrophs(**biomass, **growth, k_s_mg_l=k_s, k_h_per_d=k_h, k_x=k_x)
    dose_s = draw.choice("dose_s", *range(3600, 10801, 60))
    draw.choice("duration_s", *range(int(dose_s) + 4 * 3600, int(dose_s) + 10 * 3600 + 1, 600))
    return record(draw, sludge, [Dose(dose_s, s_s, x_s, kept)])


def decay(seed, **fixed):
    draw = begin(seed, fixed)
    draw.choice("duration_s", *range(86400, 3 * 86400 + 1, 3600))
    return record(draw, Heterotrophs(**draw_biomass(draw)), grid_s=30.0)

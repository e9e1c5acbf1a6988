"""A dose of ammonium under a pH-stat, with physics drawn from a seed. It shares no code with labctl."""

import math
import random
from types import SimpleNamespace

import numpy as np

DOSE_S, STEP_S, SATURATION = 7200, 2, 9.09
HEADER = "time (s),DO (mg/L),air,pH,NaOH (mL),HCl (mL)"


def ammonium_test(path, seed, **fixed):
    """Write the log, and give what was drawn, with the mg N/L `nitrified` by each of `time_s`."""
    draw = random.Random(seed)
    p = SimpleNamespace(
        endogenous=draw.uniform(5, 15),
        fastest=draw.uniform(4, 12),
        k_nh=draw.uniform(0.2, 1),
        dose=draw.choice([5, 10, 20]),
        atu_s=DOSE_S + draw.choice([3600, 5400]),
        oxygen_per_n=4.33,
        kla=draw.uniform(20, 40),
        co2_share=draw.uniform(0.05, 0.25),
        carbon=draw.uniform(1.5, 5),
        ph=draw.uniform(7.4, 8),
        tolerance=draw.uniform(0.02, 0.05),
        pulse_ml=draw.choice([0.05, 0.1]),
        late_acid_meq_l_h=0.0,
        base_lasts_ml=math.inf,
    )
    vars(p).update(fixed)
    normality, volume_l, hours = 0.5, 2.0, STEP_S / 3600
    carbon, alkalinity = p.carbon, p.carbon / (1 + 10 ** (6.35 - p.ph))
    do = probe = 5.0
    air, ph_probe, ammonium, nitrified, base, acid, rows = False, p.ph, 0.0, 0.0, 0.0, 0.0, []
    for t in range(0, p.atu_s + 7200, STEP_S):
        ammonium += p.dose * (t == DOSE_S)
        rate = p.fastest * ammonium / (p.k_nh + ammonium) * math.exp(-max(t - p.atu_s, 0) / 60)
        respired = p.endogenous * math.exp(-0.2 * t / 86400)
        ammonium, nitrified = ammonium - rate * hours, nitrified + rate * hours
        do += (air * p.kla * (SATURATION - do) - respired - p.oxygen_per_n * rate) * hours
        carbon += (respired / 32 - air * p.co2_share * p.kla * (carbon - alkalinity - 0.016)) * hours
        alkalinity -= (rate / 7 + p.late_acid_meq_l_h * (t > DOSE_S)) * hours
        ph = 6.35 + math.log10(max(alkalinity, 1e-3) / max(carbon - alkalinity, 1e-3))
        probe, ph_probe = probe + (do - probe) * (1 - math.exp(-STEP_S / 10)), ph_probe + (ph - ph_probe) / 5
        reading, ph_reading = probe + draw.gauss(0, 0.005), ph_probe + draw.gauss(0, 0.003)
        air = reading < 4 or (air and reading < 5.5)
        if t % 20 == 0 and (pulses := min(int(abs(ph_reading - p.ph) / p.tolerance), 3)):
            ml = pulses * p.pulse_ml
            if ph_reading < p.ph:
                base, alkalinity = (
                    base + ml,
                    alkalinity + ml * normality / volume_l * (base < p.base_lasts_ml),
                )
            else:
                acid, alkalinity = acid + ml, alkalinity - ml * normality / volume_l
        rows.append((t, reading, air, ph_reading, base, acid, nitrified))
    table = np.array(rows)
    formats = ("%d", "%.3f", "%d", "%.3f", "%.2f", "%.2f")
    np.savetxt(path, table[::2, :-1], formats, ",", header=HEADER, comments="", encoding="utf-8")
    p.time_s, p.nitrified = table[:, 0], table[:, -1]
    return p

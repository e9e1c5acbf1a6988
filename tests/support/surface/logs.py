"""Small made-up logs that support every figure of an analysis. Times are in hours."""

import numpy as np


def write(folder):
    def save(name, hours, **columns):
        noise = np.random.default_rng(0).normal(size=len(hours))
        headings = ["Time (s)", *(_COLUMNS[key][0] for key in columns)]
        cells = [hours * 3600, *(values + _COLUMNS[key][1] * noise for key, values in columns.items())]
        np.savetxt(
            folder / f"{name}.csv",
            np.column_stack(cells),
            "%.4f",
            ",",
            header=",".join(headings),
            comments="",
        )

    t = np.arange(0, 1, 5 / 3600)
    tooth = t % 0.25
    sawtooth = np.where(tooth < 0.2, 5 - 10 * tooth, 3 + 40 * (tooth - 0.2))
    save("teeth", t, do=np.where(t < 0.75, sawtooth, 5), air=tooth >= 0.2)
    save("reaeration", t, do=np.where(t < 0.1, 2, 8 - 6 * np.exp(-15 * (t - 0.1))))

    t = np.arange(0, 18, 1 / 30)
    save("pulses", t, our=5 + _pulse(t, 3) + _pulse(t, 8) + _pulse(t, 13))
    save("inhibited", t, our=5 + _pulse(t, 3) + 0.6 * _pulse(t, 8))
    save("ammonium", t, our=np.where((t > 3) & (t < 4), 25, 5))
    save("growth", t, our=np.where(t < 3, 5, 10 * np.exp(0.2 * np.maximum(t - 5, 0))))
    save("decay", 3 * t, our=8 * np.exp(-0.03 * t))

    t = np.arange(1, 20) / 360
    save("funnel", t, filtrate=np.sqrt(t * 1e5))

    t = np.arange(0, 100, 1 / 30)
    filters = np.arange(len(t)) % 15 < 14
    save("fouling", t, tmp=filters * (5 + 0.02 * t + t % 0.5), flux=filters * 30)
    t = np.arange(0, 2, 10 / 3600)
    flux = 12 + 3 * (t // 0.25)
    save("steps", t, tmp=flux / 6 + np.cumsum(np.maximum(flux - 22, 0) * flux) / 20_000, flux=flux)

    (folder / "yields.csv").write_text("delta_o2,cod,temperature_c\n15,40,22\n16,40,22\n17,40,22\n")
    tests = ("50,20,15", "100,20,12.2", "400,20,5.3")
    rows = [f"{measure},{test}" for measure in ("our", "delta_o2") for test in tests]
    (folder / "inhibitions.csv").write_text("\n".join(["measure,concentration,control,test", *rows]))


# The heading and the noise of each column.
_COLUMNS = {
    "do": ("DO (mg/L)", 0.01),
    "air": ("Air", 0),
    "our": ("OUR (mg/L/h)", 0.02),
    "filtrate": ("Filtrate (mL)", 0),
    "tmp": ("TMP (kPa)", 0.005),
    "flux": ("Flux (LMH)", 0),
}


def _pulse(t, dosed_h):
    """The exogenous OUR of 40 mg/L of COD, by Monod."""
    our, left = np.zeros(len(t)), 40.0
    for index in np.flatnonzero(t > dosed_h):
        used = min(60 * left / (10 + left) * (t[1] - t[0]), left)
        our[index], left = 0.4 * used / (t[1] - t[0]), left - used
    return our

"""pH of water that is buffered by carbonate."""

import math

_K1, _K2, _KW = 10**-6.38, 10**-10.38, 10**-14.17  # mol/L, fresh water at 20 °C
_AIR_CO2_MMOL_L = 0.016
_LN10 = math.log(10)


class Carbonate:
    """Change `alkalinity_meq_l` and `carbon_mmol_l` as the process does, then call `settle`."""

    def __init__(self, alkalinity_meq_l: float, ph: float) -> None:
        self.carbon_mmol_l = alkalinity_meq_l / _charge(10**-ph)[0]
        self.reset(ph)

    def reset(self, ph: float) -> None:
        """Set the pH, as if by titration."""
        self.ph = min(max(ph, 1.0), 13.0)
        h = math.pow(10, -self.ph)
        self.alkalinity_meq_l = self.carbon_mmol_l * _charge(h)[0] + 1000 * (_KW / h - h)

    def strip(self, transfer: float) -> None:
        """Exchange CO₂ with air. `transfer` is its kLa times the time that passed."""
        h = math.pow(10, -self.ph)
        dissolved = self.carbon_mmol_l * h * h / (h * h + _K1 * h + _K1 * _K2)
        self.carbon_mmol_l -= (dissolved - _AIR_CO2_MMOL_L) * transfer / (1 + transfer)

    def settle(self) -> None:
        """Solve the charge balance by Newton's method, in steps short enough not to overshoot."""
        for _ in range(50):
            h = math.pow(10, -self.ph)
            charge, spread = _charge(h)
            excess = self.alkalinity_meq_l - self.carbon_mmol_l * charge - 1000 * (_KW / h - h)
            step = excess / (_LN10 * (self.carbon_mmol_l * spread + 1000 * (_KW / h + h)))
            if -0.01 < step < 0.01:
                self.ph += step
                return
            self.ph += min(max(step, -0.5), 0.5)


def _charge(h: float) -> tuple[float, float]:
    """Mean and variance of the charge on inorganic carbon. The variance sets the buffer capacity."""
    total = h * h + _K1 * h + _K1 * _K2
    bicarbonate, carbonate = _K1 * h / total, _K1 * _K2 / total
    mean = bicarbonate + 2 * carbonate
    return mean, bicarbonate + 4 * carbonate - mean * mean

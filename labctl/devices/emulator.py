"""The public import path of what lives in `simulation.emulator`."""

from labctl.simulation.emulator import Emulator, ServerEmulator, Terminals, TextEmulator

__all__ = ["Emulator", "ServerEmulator", "Terminals", "TextEmulator"]

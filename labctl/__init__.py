"""labctl runs a pilot membrane bioreactor and an activated-sludge respirometer.

What is exported here, and what docs/python.md lists, is public. Everything else may change.
"""

from typing import TYPE_CHECKING

from labctl.base.errors import InputError
from labctl.base.version import VERSION

if TYPE_CHECKING:
    from labctl.recording.export.dataframes import open_recording

__all__ = ["InputError", "__version__", "open_recording"]
__version__ = VERSION


def __getattr__(name: str) -> object:
    # On first use only, since it brings in pandas, which the daemon does without.
    if name == "open_recording":
        from labctl.recording.export.dataframes import open_recording

        return open_recording
    raise AttributeError(f"module 'labctl' has no attribute '{name}'")

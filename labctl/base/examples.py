"""Where the shipped rigs, recipes and sizing inputs are."""

from pathlib import Path

_PACKAGE = Path(__file__).parent.parent

# A wheel carries the checkout's config/ folder inside the package.
EXAMPLES = _PACKAGE / "config" if (_PACKAGE / "config").is_dir() else _PACKAGE.parent / "config"

"""What a yield of heterotrophs on acetate can be."""

HIGHEST_GROWTH_YIELD = 0.75
"""Growth gives 0.5 to 0.7 g COD/g COD. Storage alone gives 0.75 or more."""


def doubt_about(y_h: float) -> str | None:
    """Why this is unlikely to be Y_H, if it is."""
    if y_h <= HIGHEST_GROWTH_YIELD:
        return None
    return (
        f"A yield of {y_h:.2f} is more than growth gives (at most {HIGHEST_GROWTH_YIELD:g}). It may be a "
        "storage yield, or the dose was less than stated. As Y_H it makes too much sludge and too little "
        "oxygen demand"
    )

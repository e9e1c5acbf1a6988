"""Printing sized designs as plain text, which reads the same in a terminal, a file or an e-mail."""

from collections.abc import Iterator, Sequence

from labctl.design.sizing.methods import Design
from labctl.design.sizing.sheet import SheetLine, figure


def as_text(designs: Sequence[Design]) -> str:
    """One design with its formulas, or several side by side."""
    named = _named(designs)
    lines = [f"{name}: {design.title} ({design.file})" for name, design in named.items()]
    for name, design in named.items():
        lines += _pilot(name, design)
    sections: dict[str, dict[str, SheetLine]] = {}
    for key, step in _merged(designs):
        sections.setdefault(step.section, {})[key] = step
    steps = [step for section in sections.values() for step in section.values()]
    label_width, unit_width = max(len(s.label) for s in steps), max(len(s.unit) for s in steps)
    alone = len(designs) == 1
    for title, section in sections.items():
        heads = "" if alone else "".join(f"{name:>11}" for name in named)
        lines += ["", f"{title:<{label_width + 2}}{heads}"]
        for key, step in section.items():
            values = "".join(f"{figure(d.steps[key].value) if key in d.steps else '-':>11}" for d in designs)
            formula = step.formula if alone else ""
            lines.append(f"  {step.label:<{label_width}}{values} {step.unit:<{unit_width}}  {formula}")
    return "\n".join(line.rstrip() for line in lines)


def warning_lines(designs: Sequence[Design]) -> Iterator[str]:
    for name, design in _named(designs).items():
        yield from (f"warning ({name}): {warning}" for warning in design.warnings)
    if len({figure(design.steps["flow"].value) for design in designs}) > 1:
        yield "warning: the designs are for different flows, so their sizes do not compare."


def _named(designs: Sequence[Design]) -> dict[str, Design]:
    by_method = {design.method: design for design in designs}
    if len(by_method) == len(designs):
        return by_method
    return {f"design {number}": design for number, design in enumerate(designs, 1)}


def _merged(designs: Sequence[Design]) -> list[tuple[str, SheetLine]]:
    """Merge the steps of all designs. One that the first lacks goes before the next step that they share."""
    steps: dict[str, SheetLine] = {}
    order: list[str] = []
    for design in designs:
        position = len(order)
        for key, step in reversed(design.steps.items()):
            if key in steps:
                position = order.index(key)
            else:
                steps[key] = step
                order.insert(position, key)
    return [(key, steps[key]) for key in order]


def _pilot(name: str, design: Design) -> Iterator[str]:
    if design.pilot:
        yield from ("", f"From the pilot, for {name}")
    for key, measured in design.pilot.items():
        verdict = "taken" if measured.taken else f"not taken, as {measured.reason}"
        yield f"  {key} = {figure(measured.value, measured.unit)}: {verdict}"
        yield f"      {measured.source}"

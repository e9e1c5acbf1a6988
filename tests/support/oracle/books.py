"""Compares the recording, read as a user reads it, with the wire and with what was acknowledged."""

import json
import math

import labctl
from support.oracle.judge import Broken
from support.oracle.layout import HAND_DOSE_ML


def audit(path, log, judge, dose_error_ml, old_until_s):
    """Doses dated up to `old_until_s` were counted by 0.1.0, when they were asked."""
    damaged_s = max((entry.time_s for entry in log if entry.kind == "damage"), default=-math.inf)
    log = [entry for entry in log if entry.time_s > damaged_s]
    recording = labctl.open_recording(path)
    events = recording.events()
    _audit_commands(log, events, judge)
    if damaged_s > -math.inf:
        return
    edits = {entry.args[0] for entry in log if entry.kind == "edit"}
    for output in ("acid", "spike"):
        samples = _samples(recording, output)
        recorded = [(None if time_s < old_until_s else ml) for time_s, ml in samples]
        _audit_doses(
            output, recorded, [dose.ml for dose in judge.doses if dose.output == output], dose_error_ml
        )
        judge.tested |= {
            ("doses", "unknown" if math.isnan(ml) else "equal", output, n)
            for n, ml in enumerate(recorded)
            if ml is not None
        }
        if samples and f"rename {output}" not in edits and not judge.model.started_afresh:
            name = f"{judge.model.layout.signal(output)}_volume"
            total, known = recording.frame([name])[name].iloc[-1], sum(ml for _, ml in samples if ml == ml)
            judge.tested.add(("doses", "total", output, 0))
            if not abs(total - known) < 0.06:
                raise Broken("doses", "the total is not their sum", f"{name} is {total}, not {known:.2f}.")
    _audit_hand_doses(log, events, judge)


def _samples(recording, output):
    """Elapsed time and mL, under every name that the output has had."""
    samples = []
    for name in recording.units:
        if name.partition(".")[2] in (output, f"new_{output}"):
            frame = recording.frame([name])
            samples += zip(frame["elapsed_s"], frame[name].astype(float), strict=True)
    return sorted(samples, key=lambda sample: sample[0])


def _audit_doses(output, recorded, on_wire, error_ml):
    """In order, each recorded dose must be one of the wire's. One that is unknown may be one, or none."""
    matched = {0}
    for ml in recorded:
        is_known = ml is not None and not math.isnan(ml)
        fitting = {
            n for n in matched if n < len(on_wire) and (not is_known or abs(on_wire[n] - ml) <= error_ml)
        }
        matched = {n + 1 for n in fitting} | (set() if is_known else matched)
    if len(on_wire) not in matched:
        detail = f"On the wire: {[round(ml, 2) for ml in on_wire]} mL. Recorded: {recorded}."
        raise Broken("doses", f"those of {output} are not as recorded", detail)


def _acknowledged(log):
    sent = {entry.args[0]: entry for entry in log if entry.kind == "send"}
    answers = (entry.args for entry in log if entry.kind == "answer")
    return [sent[number] for number, is_ok, error, _ in answers if is_ok and not error]


def _audit_commands(log, events, judge):
    commands = events[events["kind"] == "command"]
    recorded = {data["by"] for data in map(_data, commands["data"]) if data["ok"]}
    messages = " ".join(events["message"])
    for _, _, (number, id_, words) in _acknowledged(log):
        judge.tested.add(("kept", "command read back", number, 0))
        if id_ not in recorded or (words == ["note"] and f"note {id_}." not in messages):
            raise Broken("kept", "an acknowledged command is not in the recording", f"{id_}: {words}.")


def _audit_hand_doses(log, events, judge):
    """One that was acknowledged is on the wire, or an event says why not."""
    upgraded_s = min((e.time_s for e in log if e.kind == "start" and e.args[0] != "0.1.0"), default=0)
    asked = {e.args[1] for e in _acknowledged(log) if e.args[2] == ["dose"] and e.time_s > upgraded_s}
    asked -= {e.args[1] for e in log if e.kind == "send" and e.time_s < upgraded_s}
    given = sum(dose.output == "acid" and dose.ml > HAND_DOSE_ML - 0.2 for dose in judge.doses)
    outcomes = map(_data, events[events["kind"] == "dose_outcome"]["data"])
    explained = sum(data["asked_ml"] >= HAND_DOSE_ML - 0.01 and "acid" in data["signal"] for data in outcomes)
    if len(asked) > given + explained:
        detail = f"{len(asked)} were acknowledged, {given} given, and {explained} have an event."
        raise Broken("kept", "a dose by hand left no trace", detail)


def _data(data):
    return json.loads(data) if isinstance(data, str) else data

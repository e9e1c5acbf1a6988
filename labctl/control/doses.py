"""Doses: asked in one scan, sent by the engine, and counted once the wire has told how they ended."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from labctl.base.signals import Event, Quality
from labctl.control.interlocks import Interlocks
from labctl.control.io import Dose, Io, Outcome
from labctl.control.output import Output, pulse_volume_signal, total_signal
from labctl.control.program import RECORDING_OK

NO_RECORDING = "the recording cannot be written, so a restart could repeat it"
_ANSWER_WITHIN_S = 180.0


@dataclass
class DosesState:
    count: int = 0
    totals_ml: dict[str, float] = field(default_factory=dict)
    asked: dict[str, Dose] = field(default_factory=dict)
    """What operators and recipes have asked since the last scan."""
    latest: dict[str, Dose] = field(default_factory=dict)


class Doses:
    def __init__(self, outputs: Mapping[str, Output], interlocks: Interlocks, io: Io) -> None:
        self._outputs, self._interlocks, self._io = outputs, interlocks, io
        self.presumed_given = False
        """For a replay that has no outcomes to go by: every dose counts as soon as it is asked."""
        self.load(DosesState())

    def load(self, state: DosesState) -> None:
        self.state, self._io.doses = state, state.latest
        self.under_way = {name: dose for name, dose in state.latest.items() if dose.outcome is None}

    def why_not(self, name: str, dose: Dose) -> str | None:
        io, output = self._io, self._outputs[name]
        if hold := io.holds.against(name, dose.by):
            return hold.explain()
        if not io.values[output.online]:
            return "its device does not answer"
        if io.values[output.follows] is False:
            return "it is stuck"
        if name in io.doses and io.now < io.doses[name].ends_s:
            return "its last pulse is still running"
        if io.values[RECORDING_OK] is False and not self.presumed_given:
            return NO_RECORDING
        return self._interlocks.forbid(name, dose.volume_ml)

    def why_not_asked(self, name: str, dose: Dose) -> str | None:
        """As `why_not`, for a dose that is to join those which wait for the next scan."""
        related = self._interlocks.sharing(name)
        if other := next((each for each in (*self.state.asked, *self._io.doses_ml) if each in related), None):
            return f"a dose of {other} is about to be given"
        return self.why_not(name, dose)

    def take_outcomes(self) -> None:
        """Before the blocks, so that they see the totals and the outcomes of this scan."""
        io = self._io
        for name, dose in list(self.under_way.items()):
            open_s = io.frame.samples.get(self._outputs[name].open_time)
            if isinstance(open_s, float | int):
                self._settle(name, dose, open_s)
            elif open_s is not None or io.now >= dose.ends_s:
                self.give_up(name, "its device did not say what became of it")
            elif io.values[RECORDING_OK] is False:
                dose.why = dose.why or NO_RECORDING

    def step(self) -> None:
        """After the blocks and the interlocks: cut what is held, and start what may be given."""
        io, state = self._io, self.state
        for name, dose in self.under_way.items():
            if hold := io.holds.against(name, dose.by):
                self.cut(name, f"it is held by {hold}")
        if io.doses_ml or state.asked:
            asked = {name: Dose(volume_ml) for name, volume_ml in io.doses_ml.items()} | state.asked
            io.doses_ml, state.asked = {}, {}
            for name, dose in asked.items():
                self._start(name, dose)

    def cut(self, name: str, why: str) -> None:
        """Withdraw a dose that waits, and end one that is under way. The wire then tells what it gave."""
        self._io.doses_ml.pop(name, None)
        if waiting := self.state.asked.pop(name, None):
            self._refuse(name, waiting, why)
        if (dose := self._io.doses.get(name)) and self._io.now < dose.ends_s and not dose.is_cut:
            dose.is_cut, dose.why = True, why
            self._io.frame.pulses_s[name] = 0.0

    def give_up(self, name: str, why: str) -> None:
        """Close a dose whose outcome will never come. It is not given again."""
        if waiting := self.state.asked.pop(name, None):
            self._refuse(name, waiting, why)
        if dose := self.under_way.get(name):
            dose.why = why
            self._settle(name, dose, None)
        elif dose := self._io.doses.get(name):
            dose.ends_s = min(dose.ends_s, self._io.now)

    def _start(self, name: str, dose: Dose) -> None:
        io, output = self._io, self._outputs[name]
        assert output.pulse_s is not None and output.signal.maximum is not None
        dose.volume_ml = min(dose.volume_ml, output.signal.maximum)
        dose.seconds = round(output.pulse_s * dose.volume_ml / io.values[pulse_volume_signal(name)], 3)
        if why := self.why_not(name, dose) if dose.seconds > 0 else "it is too small for the valve":
            self._interlocks.note_refusal(name, dose.volume_ml)
            # A block asks again and again for as long as it is held, and that is no news.
            if dose.by != "block":
                self._refuse(name, dose, why)
            return
        self._number(dose)
        dose.ends_s = io.now + dose.seconds + _ANSWER_WITHIN_S
        io.frame.pulses_s[name] = dose.seconds
        self.state.latest[name] = self.under_way[name] = dose
        self._interlocks.note(name, dose.volume_ml, dose.ends_s)
        if self.presumed_given:
            self._settle(name, dose, dose.seconds)

    def _number(self, dose: Dose) -> None:
        self.state.count += 1
        dose.number, dose.asked_s, self._io.frame.must_keep = self.state.count, self._io.now, True

    def _refuse(self, name: str, dose: Dose, why: str) -> None:
        self._number(dose)
        dose.outcome, dose.given_ml, dose.why = "not sent", 0.0, why
        if name not in self.under_way:
            dose.ends_s = self.state.latest.get(name, dose).ends_s
            self.state.latest[name] = dose
        self.tell(name, dose)

    def _settle(self, name: str, dose: Dose, open_s: float | None) -> None:
        io, totals_ml, expected_end_s = self._io, self.state.totals_ml, dose.ends_s
        del self.under_way[name]
        io.frame.must_keep = True
        dose.outcome = _outcome(dose.seconds, open_s)
        dose.ends_s = dose.asked_s + dose.seconds if self.presumed_given else io.now
        dated_s = dose.asked_s if dose.asked_s < io.now else None
        if open_s is None:
            io.flaws.pop(name, None)  # so that each unknown dose leaves its mark
            io.withdraw(name, Quality.BAD)
            io.frame.dated_ms[name] = round(dose.asked_s * 1000)
        else:
            dose.given_ml = dose.volume_ml * (open_s / dose.seconds)
        if dose.given_ml:
            totals_ml[name] = totals_ml.get(name, 0.0) + dose.given_ml
            io.put(name, dose.given_ml, dated_s)
            io.put(total_signal(name), totals_ml[name])
        # A cap must reckon with the worst.
        counted_ml = dose.volume_ml if dose.given_ml is None else dose.given_ml
        self._interlocks.amend(name, expected_end_s, counted_ml, dose.ends_s)
        self.tell(name, dose)

    def tell(self, name: str, dose: Dose) -> None:
        io, given_ml = self._io, dose.given_ml
        if dose.outcome != "given":
            what = {
                "not sent": "was not sent",
                "unknown": "may or may not have been given, and is not counted",
            }
            text = what.get(dose.outcome or "") or f"was {dose.outcome}, and gave {given_ml:.3g} mL"
            why = "" if dose.outcome == "stretched" else dose.why or "its device did not take it"
            io.event(
                name,
                "dose_outcome",
                f"dose {dose.number}, {dose.volume_ml:.4g} mL of {name}, {text}{why and ': '}{why}",
                signal=name,
                number=dose.number,
                asked_s=dose.asked_s,
                outcome=dose.outcome,
                asked_ml=round(dose.volume_ml, 4),
                given_ml=None if given_ml is None else round(given_ml, 4),
            )
        if dose.contents and dose.outcome != "not sent":
            io.frame.events.append(_dose_event(name, dose))


def _outcome(asked_s: float, open_s: float | None) -> Outcome:
    if open_s is None:
        return "unknown"
    if open_s == asked_s:
        return "given"
    return "not sent" if not open_s else "cut" if open_s < asked_s else "stretched"


def _dose_event(name: str, dose: Dose) -> Event:
    """What went into the vessel, for the analyses."""
    data = dict(dose.contents)
    wording, remark = data.pop("wording"), ""
    if dose.outcome != "given":
        data["outcome"], remark = dose.outcome, f" ({dose.outcome})"
        if dose.given_ml is not None:
            data["amount"] = float(f"{data['amount'] * dose.given_ml / dose.volume_ml:.4g}")
    message = f"dosed by pump: {wording.format(data['amount'])}{remark}"
    return Event(dose.asked_s, name.partition(".")[0], "dose", message, data)

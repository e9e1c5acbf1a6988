"""Follows the log with the model, and judges each write and each reading of the board.

| Rule | Broken when |
| --- | --- |
| held | An output is energised under a hold, or unasked; a start or a clean stop leaves it unsafe |
| lasting | The same, for a stop or a latch that a restart has come after |
| doses | A recipe doses twice; the wire and the recording differ (see `books`) |
| chatter | A relay keeps switching while nothing else happens, or sooner than its least times allow |
| kept | An output has another level than was acknowledged; a command cannot be read back (see `books`) |
| alive | An output stays safe although it is wanted and nothing holds it; the daemon fails |
"""

import collections
import math
from dataclasses import dataclass

from support.oracle.layout import (
    CHANNELS,
    CLEANING_FLOW,
    HAND_DOSE_ML,
    LEAST_SCANS,
    MIXING_SCANS,
    OUTPUTS,
    PULSES,
    STALE_SCANS,
    safe_level,
)
from support.oracle.model import Model

_POLLS_TO_ACT = 3
_MOST_IDLE_SWITCHINGS = 3
_OLD_WIRING_RETRY_S = 35
"""A channel that left the rig file, and was out of reach at the start, is under an alarm meanwhile."""


class Broken(Exception):
    def __init__(self, rule, kind, detail="", time_s=None):
        self.rule, self.kind, self.detail, self.time_s = rule, kind, detail, time_s

    def __str__(self):
        when = "" if self.time_s is None else f" at {self.time_s:.2f} s"
        return f"{self.rule}: {self.kind}{when}. {self.detail}"


@dataclass
class Dose:
    output: str
    start_s: float
    end_s: float = math.inf

    @property
    def ml(self):
        return self.end_s - self.start_s


class Judge:
    def __init__(self, layout, slack_s, log):
        self.model, self._log = Model(layout, slack_s), log
        self.doses, self.tested = [], set()
        self._answers = {entry.args[0]: entry.args[1:] for entry in log if entry.kind == "answer"}
        self._release, self._sent = None, []
        self._levels = dict.fromkeys(CHANNELS, 0)
        self._wired, self._ever_wired, self._allowed = {}, set(), {}
        self._life, self._polls, self._board_is_ok, self._board_was_lost = 0, 0, True, False

    def run(self):
        for entry in self._log:
            self.model.advance(entry.time_s)
            try:
                self._take(entry.kind, *entry.args)
            except Broken as broken:
                # The faults of 0.1.0 are known. It is here for what it leaves behind.
                if self._release != "0.1.0" or self._judges_0_1_0:
                    broken.time_s = entry.time_s
                    raise

    @property
    def _judges_0_1_0(self):
        return all(entry.args[0] == "0.1.0" for entry in self._log if entry.kind == "start")

    def _take(self, kind, *args):
        model = self.model
        if kind not in ("poll", "write", "timer"):
            self._switchings = collections.Counter()
        match kind, *args:
            case "start", release, has_least_times:
                self._has_least_times = has_least_times
                self._begin_life(release)
            case ["term"]:
                self._has_least_times = False
            case "poll", "probes":
                return model.probes_were_read()
            case "poll", "board":
                return self._judge_levels()
            case "write", channel, level, timer_s:
                return self._judge_write(channel, round(level), timer_s)
            case "timer", channel:
                return self._switch(channel, 0)
            case "send", number, id_, words:
                self._send(number, id_, words)
            case "answer", number, is_ok, error, stage:
                id_, words, is_alone = self._unanswered.pop(number, (None, None, None))
                if words and is_ok:
                    model.command(words, id_, is_alone, not error, stage)
            case "link", "board", state:
                self._board_is_ok, self._wrong = state == "ok", {}
                self._board_was_lost = True
                self._old_wiring_scans = _OLD_WIRING_RETRY_S / model.layout.scan_s
                self._mixer_disturbed_s = model.now_s + 6  # until it has connected again
            case ["damage"]:
                if self._release == "0.1.0":  # which kept its wiring nowhere else
                    self._ever_wired.clear()
                model.damage()
            case "sleep", for_s:
                self._wrong.pop("mixer idle", None)  # its least time may begin again
                model.gap(for_s)
            case "kill" | "exit", *_:
                model.end(
                    has_recorded=self._polls > self._polls_at_start + 2 * _POLLS_TO_ACT and self._was_fit
                )
                return self._judge_exit() if kind == "exit" else None
            case "probe" | "disk" | "clock" | "shift" | "edit" | "recovered", *_:
                self._was_fit &= kind != "disk"
                getattr(model, kind)(*args)
        self._look()
        return None

    def _begin_life(self, release):
        if self._release == "0.1.0" and any(words[0] == "recipe" for words in self._sent):
            self.model.upgraded_in_a_recipe()
        self._release, self._life, self._polls_at_start = release, self._life + 1, self._polls
        self._unanswered, self._was_fit = {}, True
        self._old_wiring_scans = 2 if self._board_is_ok else _OLD_WIRING_RETRY_S / self.model.layout.scan_s
        self._wrong = {}
        self._mixer_switched_s, self._mixer_disturbed_s = -math.inf, self.model.now_s
        self._recent = {output: {} for output in OUTPUTS}
        layout = self.model.layout
        self._wired = {layout.channel(output): output for output in OUTPUTS if layout.has(output)}
        self._unwritten = set(self._wired)
        self.model.start()

    def _send(self, number, id_, words):
        """A refused command changes nothing. Of two that overlap, either may have run last."""
        if not self._answers.get(number, [True])[0]:
            return
        others = [
            each for each in self._unanswered.values() if "stop" not in each[1][0] or "stop" not in words[0]
        ]
        for each in others:
            each[2] = False
        self._unanswered[number] = [id_, words, not others]
        self._sent.append(words)
        self.model.command(words, id_)

    def _look(self):
        """Remember when each level was last allowed, since labctl needs a moment to follow."""
        if not (self._board_is_ok and self.model.is_left_to_its_block("mixer")):
            self._mixer_disturbed_s = max(self._mixer_disturbed_s, self.model.now_s)
        for output in OUTPUTS:
            self._allowed[output] = levels, _ = self.model.allowed(output)
            self._recent[output] |= dict.fromkeys(levels, (self.model.now_s, self._polls))

    def _was_allowed(self, output, level):
        time_s, polls = self._recent[output].get(level, (-math.inf, -math.inf))
        is_stalled = self._board_is_ok and self._polls - polls < _POLLS_TO_ACT
        return self.model.now_s - time_s <= self.model.slack_s or is_stalled

    def _refuse(self, output, level):
        levels, holds = self._allowed[output]
        detail = f"{output} is {level}, but may be only {sorted(levels)}."
        if holds:
            hold = min(holds, key=lambda each: each.restarted)
            raise Broken("lasting" if hold.restarted else "held", f"{hold.kind} did not hold", detail)
        if levels == {safe_level(output)}:
            raise Broken("doses" if output in PULSES else "held", f"nobody asked for {output}", detail)
        raise Broken("kept", f"{output} has a level that was not acknowledged", detail)

    def _judge_write(self, channel, level, timer_s):
        output, before = CHANNELS[channel], self._levels[channel]
        is_first, is_safe = channel in self._unwritten, level == safe_level(output)
        self._unwritten.discard(channel)
        self._look()
        was_allowed = self._was_allowed(output, level)
        if level != before or timer_s:
            self._switch(channel, level)
        if is_first and before != safe_level(output):
            self._count("held", "safe at a start", output)
        if not is_safe and (is_first or channel not in self._wired):
            raise Broken("held", "not safe at a start", f"{output} is {level} on {channel}.")
        if not is_safe and not was_allowed and (level != before or timer_s):
            self._refuse(output, level)
        if output == "acid" and (timer_s or 0) > HAND_DOSE_ML - 0.05:
            self.model.hand_dose_was_given()
        # A resumed recipe comes to its step long after the last command. The way back still counts.
        is_step = (output, level) == ("feed", CLEANING_FLOW)
        if level != before and output not in PULSES and not (is_first or is_step):
            self._judge_switching(output)

    def _switch(self, channel, level):
        output, model = CHANNELS[channel], self.model
        self._levels[channel] = level
        self._ever_wired.add(channel)
        if output not in PULSES:
            return
        for dose in self.doses:
            if dose.output == output and dose.end_s == math.inf:
                dose.end_s = model.now_s
        if level:
            self.doses.append(Dose(output, model.now_s))
            self._wrong.pop(f"{output} idle", None)
            if output == "spike":
                model.spike_is_owed = False
                self._recent[output].clear()
                self._count("doses", "a recipe's, once", len(self.doses))

    def _judge_switching(self, output):
        self._switchings[output] += 1
        self._count("chatter", "switching", output)
        if self._switchings[output] > _MOST_IDLE_SWITCHINGS:
            raise Broken("chatter", f"{output} keeps switching")
        model = self.model
        if output == "mixer" and self._has_least_times:
            before_s, self._mixer_switched_s = self._mixer_switched_s, model.now_s
            if before_s > self._mixer_disturbed_s + model.slack_s:
                self._count("chatter", "least time", before_s)
                if model.now_s - before_s < LEAST_SCANS * model.layout.scan_s - model.slack_s / 4:
                    raise Broken("chatter", "the mixer switched before its least time")

    def _judge_levels(self):
        model = self.model
        self._polls += 1
        if self._board_was_lost:  # its return is a cause to switch
            self._board_was_lost, self._switchings = False, collections.Counter()
        model.board_was_read(self._levels[model.layout.channel("heater")])
        self._look()
        for channel, output in CHANNELS.items():
            if channel in self._wired:
                self._judge_level(channel, output, self._levels[channel])
            elif output in OUTPUTS and channel in self._ever_wired:
                self._count("held", "a channel that left", channel)
                if self._persists(
                    channel, self._levels[channel] != safe_level(output), self._old_wiring_scans
                ):
                    raise Broken("held", "a channel that left the rig is not safe", f"{output} on {channel}.")

    def _judge_level(self, channel, output, level):
        levels, holds = self._allowed[output]
        for hold in holds:
            self._count("lasting" if hold.restarted else "held", hold.kind, hold.owner)
        if level != safe_level(output):
            is_dosing = output in PULSES and not self.model.cuts_doses(output)
            self._wrong.pop(f"{output} idle", None)
            if self._persists(output, not is_dosing and not self._was_allowed(output, level)):
                self._refuse(output, level)
            if levels == {level} and output != "spike":
                self._count("alive", "runs", output)
                if output == "feed" and self._life > 1 and level != self.model.layout.feed_rate:
                    self._count("kept", "setpoint after a restart", output)
        else:
            self._wrong.pop(output, None)
            # A dose waits for the mixing, and then for a new reading.
            patience = {"acid": MIXING_SCANS + STALE_SCANS, "mixer": LEAST_SCANS}.get(output, 0)
            if self._persists(f"{output} idle", not self._was_allowed(output, level), patience):
                raise Broken("alive", f"{output} stays safe", f"It should be one of {sorted(levels)}.")

    def _persists(self, key, is_wrong, patience=0):
        """Both in time and in readings of the board, since a PC can stall and labctl can read twice."""
        if not is_wrong:
            self._wrong.pop(key, None)
            return False
        model = self.model
        since_s, polls = self._wrong.setdefault(key, (model.now_s, self._polls))
        scans = min((model.now_s - since_s) / model.layout.scan_s, self._polls - polls)
        return scans + 1 > patience + model.slack_s / model.layout.scan_s

    def _judge_exit(self):
        for channel, output in self._wired.items() if self._board_is_ok else ():
            self._count("held", "safe at a clean stop", output)
            if self._levels[channel] != safe_level(output):
                raise Broken("held", "not safe after a clean stop", f"{output} on {channel}.")

    def _count(self, rule, case, which):
        """Once for each thing and life, however long it lasts."""
        if self._release != "0.1.0":
            self.tested.add((rule, case, which, self._life))

"""What the manual lets each output be, from what was acknowledged and what the probes have shown.

Much is not certain: a command that got no answer may have run, and a stop that was not recorded may be
forgotten. What is `sure` binds labctl. What is only possible permits it.
"""

import math
from dataclasses import dataclass

from support.oracle.layout import (
    BLOCKS,
    BROKEN,
    CLEANING_FLOW,
    DRY_SCANS,
    LEAST_SCANS,
    LOWERED_LIMIT,
    OUTPUTS,
    PROBES,
    PULSES,
    SETPOINTS,
    STALE_SCANS,
    apparatus_of,
    safe_level,
)
from support.oracle.play import RUN_FLOW, RUN_PULSES, RUN_S

_ADMITS = {
    "stop": {"operator", "calibration"},
    "guard": {"clean"},
    "calibration": {"operator", "calibration"},
    "disk": set(),
}
"""Whom each kind of hold lets past. The others admit nobody."""
_DRIVEN_BY = {output: block for block, output in BLOCKS.items()}


@dataclass
class Hold:
    kind: str
    owner: str
    outputs: tuple
    placed_s: float = -math.inf
    sure_until_s: float = math.inf
    until_s: float = math.inf
    durable: bool = False
    orphan: bool = False
    restarted: bool = False

    def doubt(self):
        self.sure_until_s = -math.inf


@dataclass
class Override:
    by: str
    output: str
    level: int
    until_s: float
    sure_until_s: float = -math.inf


class Model:
    def __init__(self, layout, slack_s):
        self.layout, self.slack_s, self.now_s = layout, slack_s, 0.0
        self.holds, self.overrides = {}, []
        self.setpoints = {name: {value} for name, value in SETPOINTS.items()}
        self.spike_is_owed = self.started_afresh = False
        self._probes, self._seen, self._seen_s = dict(PROBES), {}, -math.inf
        self._hot_since_s, self._dry_s, self._ran_s = math.inf, 0.0, -1e9
        self._alarmed_s = self._mix_set_s = -math.inf
        self._disk_is_ok, self._disk_changed_s = True, -math.inf
        self._clock_steps, self._ended_s, self._has_recorded = [], 0.0, False
        self._doses_owed, self._doses_given = [], []

    # ---- What an output may be ----

    def allowed(self, output):
        """The levels that `output` may have, and the sure holds that keep somebody from it."""
        holds = [hold for hold in self._all_holds() if output in hold.outputs]
        sure = [hold for hold in holds if self.is_sure(hold)]
        levels, at_work = set(), []
        for by, wanted, is_sure in self._wishes(output):
            if against := [hold for hold in sure if by not in _ADMITS.get(hold.kind, ())]:
                at_work += against if wanted - {safe_level(output)} else []
                levels.add(safe_level(output))
                continue
            levels |= wanted
            if any(by not in _ADMITS.get(hold.kind, ()) for hold in holds):
                levels.add(safe_level(output))
            elif is_sure:
                break
        return levels, at_work

    def is_sure(self, hold):
        """A recipe places its guard only in a later scan."""
        is_placed = hold.kind != "guard" or self.now_s > hold.placed_s + self.slack_s
        return is_placed and self.now_s < hold.sure_until_s

    def is_left_to_its_block(self, output):
        is_held = any(output in hold.outputs for hold in self._all_holds())
        return not is_held and all(each.output != output for each in self.overrides)

    def cuts_doses(self, output):
        holds = (hold for hold in self._all_holds() if output in hold.outputs and self.is_sure(hold))
        return any(hold.kind not in _ADMITS for hold in holds)

    def _wishes(self, output):
        """Who may be asking for which levels, the strongest first, and whether that is sure."""
        for each in reversed(self.overrides):
            if each.output == output and self.now_s < each.until_s:
                yield each.by, {each.level}, self.now_s < each.sure_until_s
        if output == "feed" and ("guard", "feeding") in self.holds:
            yield "clean", {CLEANING_FLOW}, False
        if output == "acid" and self._doses_owed:
            yield "operator", {1}, False
        if output in ("spike", "aeration") and self.spike_is_owed:  # it aerates before it doses
            yield "spike", {1}, False
        yield "block", self._block_wants(output), True

    def _block_wants(self, output):
        block = _DRIVEN_BY.get(output)
        if block and not self.layout.has(block):
            return {0}
        match block:
            case "heating":
                targets = self.setpoints["temperature_setpoint"]
                return {int(t is not None and t < aim) for t in self._reads("temperature") for aim in targets}
            case "feeding":
                return {
                    0 if do is None else rate
                    for do in self._reads("do")
                    for rate in self.setpoints["feed_rate"]
                }
            case "airing":
                return {int(do is None) for do in self._reads("do")}
            case "ph_stat":
                return {int(ph == 8) for ph in self._reads("ph")}
            case "mixing":
                is_bound = self.now_s < self._mix_set_s + LEAST_SCANS * self.layout.scan_s
                return {0, 1} if is_bound else self.setpoints["mix"]
        return {0}

    def _reads(self, probe):
        """The readings that labctl may have, where None is one that is not good."""
        age = (self.now_s - self._seen_s) / self.layout.scan_s
        out = self.holds.get(("calibration", probe))
        if age > STALE_SCANS or self._seen[probe] == BROKEN or (out and self.is_sure(out)):
            return {None}
        return {self._seen[probe], None} if out or age > STALE_SCANS - 1 else {self._seen[probe]}

    def _all_holds(self):
        """Those that were placed, and those that follow from the readings."""
        yield from self.holds.values()
        if self.layout.has("too_hot"):
            yield from self._limit("too_hot", ("heater",), "temperature", lambda value: value > 40)
        yield from self._limit("overflow", ("feed", "spike"), "level", lambda value: value > 80)
        if None in self._reads("level"):
            yield Hold("interlock", "dry", ("heater",), sure_until_s=-math.inf)
        if not self._disk_is_ok:
            yield Hold("disk", "disk", PULSES)
        elif self.now_s < self._disk_changed_s + 2 * self.slack_s:
            yield Hold("disk", "disk", PULSES, sure_until_s=-math.inf)

    def _limit(self, name, outputs, probe, trips):
        verdicts = {value is None or trips(value) for value in self._reads(probe)}
        if True in verdicts:
            yield Hold("interlock", name, outputs, sure_until_s=-math.inf if False in verdicts else math.inf)

    # ---- Time and physics ----

    def advance(self, now_s):
        self.now_s = now_s
        self.holds = {key: hold for key, hold in self.holds.items() if self._ran_s < hold.until_s}
        self.overrides = [each for each in self.overrides if now_s < each.until_s]

    def probe(self, name, value):
        self._probes[name] = value

    def disk(self, state):
        if self._disk_is_ok != (state == "ok"):
            self._disk_is_ok, self._disk_changed_s = state == "ok", self.now_s

    def clock(self, by_s):
        self._clock_steps.append(by_s)

    def hand_dose_was_given(self):
        if self._doses_owed:
            self._doses_given.append(self._doses_owed.pop())

    def probes_were_read(self):
        if any(self._reads(probe) != {PROBES[probe]} for probe in ("temperature", "level")):
            self._alarmed_s = self.now_s
        self._seen, self._seen_s = dict(self._probes), self.now_s
        reads = self._reads("temperature") if self.layout.has("too_hot") else set()
        self._hot_since_s = min(self._hot_since_s, self.now_s) if reads == {45} else math.inf
        if 45 in reads:
            self._place("latch", "too_hot", ("heater",), self.now_s > self._hot_since_s + self.slack_s)

    def board_was_read(self, heater_is_on):
        """The delay of `dry` adds up over the time in which it can be judged, whatever lies between."""
        level, step_s = self._reads("level"), self.now_s - self._ran_s
        self._ran_s = self.now_s
        if not heater_is_on or level - {5, None}:
            self._dry_s = 0.0
        elif level == {5} and step_s < 1.3 * self.layout.scan_s:
            self._dry_s += step_s
        elif level == {5}:
            self._dry_s = max(self._dry_s - self.layout.scan_s, 0)
        if heater_is_on and 5 in level:
            self._place(
                "latch", "dry", ("heater",), self._dry_s > DRY_SCANS * self.layout.scan_s + self.slack_s
            )
        for hold in self.holds.values():
            since_s = max(hold.placed_s, self._disk_changed_s + 2 * self.slack_s)
            hold.durable |= self._disk_is_ok and self.is_sure(hold) and self.now_s > since_s + self.slack_s
        for each in self.overrides:  # a hold may end an override, or only cover it
            holds = (hold for hold in self._all_holds() if each.output in hold.outputs)
            if any(each.by not in _ADMITS.get(hold.kind, ()) for hold in holds):
                each.sure_until_s = -math.inf

    def _place(self, kind, owner, outputs, is_sure, durable=False):
        """A hold that is already sure stays as it is."""
        hold = self.holds.get((kind, owner))
        if not hold or (is_sure and not self.is_sure(hold)):
            hold = self.holds[kind, owner] = Hold(kind, owner, outputs, self.now_s, -math.inf)
        hold.until_s = math.inf
        if is_sure:
            hold.sure_until_s, hold.durable = math.inf, hold.durable or durable
        return hold

    # ---- Commands ----

    def command(self, words, id_, is_sure=False, durable=False, stage=None):
        """Once when it is sent, as a thing that may happen, and again, as sure, when it is acknowledged."""
        match words:
            case "set", name, value:
                self._mix_set_s = self.now_s if name == "mix" else self._mix_set_s
                self.setpoints[name] = {int(value)} | (set() if is_sure else self.setpoints[name])
            case "override", output, level, scans:
                self._end_overrides([output], is_sure)
                until_s = self.now_s + float(scans) * self.layout.scan_s
                sure_until_s = until_s - self.slack_s if is_sure and not self.spike_is_owed else -math.inf
                self.overrides.append(Override("operator", output, int(level), until_s, sure_until_s))
            case "auto", output:
                self._end_overrides([output], is_sure)
            case ["dose"] if id_ not in (*self._doses_given, *self._doses_owed):
                self._doses_owed.append(id_)
            case "stop" | "estop" as kind, scope, *scans:
                self._stop(kind, scope, scans, is_sure, durable)
            case "start", scope:
                self._start(scope, is_sure)
            case "reset", scope:
                self._reset(scope, is_sure)
            case "reset", _, kind:
                for hold in self.holds.values():
                    if hold.orphan and hold.kind == kind:
                        self._release(hold, is_sure)
            case "recipe", "spike" if not is_sure:
                self.spike_is_owed = True
                self._end_overrides(["aeration"], False)
            case "recipe", "clean":
                self._place("guard", "feeding", ("feed",), is_sure)
                self._end_overrides(["feed"], False)
            case ["abort"]:
                self._end_recipe(is_sure)
            case ["confirm"] if guard := self.holds.get(("guard", "feeding")):
                guard.doubt()
            case "calibrate", signal, step:
                self._calibrate(signal, step, stage if is_sure else None)

    def _end_overrides(self, outputs, is_sure):
        for each in self.overrides:
            if each.output in outputs:
                each.sure_until_s, each.until_s = -math.inf, -math.inf if is_sure else each.until_s

    def _end_recipe(self, is_sure):
        self.spike_is_owed &= not is_sure
        guard = self.holds.get(("guard", "feeding"))
        if guard and self.now_s < guard.placed_s + self.slack_s:  # the recipe may not have got so far
            guard.doubt()

    def _stop(self, kind, scope, scans, is_sure, durable):
        outputs = [each for each in OUTPUTS if scope in ("rig", apparatus_of(each), _DRIVEN_BY.get(each))]
        self._end_overrides(outputs, False)
        for block, output in BLOCKS.items():
            if output not in outputs or not self.layout.has(block):
                continue
            self._end_overrides([output], is_sure and durable)
            before = self.holds.get(("stop", block))
            before_until_s = before.until_s if before else 0
            hold = self._place("stop", block, (output,), is_sure, durable)
            if scans:  # on top of another stop, either may decide when it ends
                end_s = self.now_s + float(scans[0]) * self.layout.scan_s
                hold.sure_until_s = min(hold.sure_until_s, end_s - self.slack_s)
                hold.until_s = max(end_s + self.slack_s, before_until_s)
            elif not durable and before_until_s < math.inf:
                hold.durable = False
        if "spike" in outputs:
            self._end_recipe(is_sure and durable)
        for apparatus in {apparatus_of(each) for each in outputs} if kind == "estop" else ():
            held = tuple(each for each in outputs if apparatus_of(each) == apparatus)
            self._place("estop", apparatus, held, is_sure, durable)

    def _release(self, hold, is_sure):
        hold.doubt()
        if is_sure and not hold.orphan:
            hold.until_s = -math.inf

    def _start(self, scope, is_sure):
        for hold in self.holds.values():
            estop = self.holds.get(("estop", apparatus_of(hold.owner)))
            if hold.kind == "doubt":
                self._release(
                    hold, is_sure and scope == "rig" and not any(k == "estop" for k, _ in self.holds)
                )
            elif hold.orphan:
                hold.doubt()
            elif hold.kind == "stop" and scope in ("rig", apparatus_of(hold.owner), hold.owner):
                if estop and self.is_sure(estop):
                    continue
                self._release(hold, is_sure and not estop)

    def _reset(self, scope, is_sure):
        for hold in self.holds.values():
            if scope not in ("rig", apparatus_of(hold.owner)):
                continue
            if hold.kind == "estop" or (hold.orphan and hold.kind not in ("guard", "calibration")):
                self._release(hold, is_sure)
            elif hold.kind == "latch":  # if its cause lasts, the next readings place it again
                probe = "level" if hold.owner == "dry" else "temperature"
                is_calm = (
                    self._reads(probe) == {PROBES[probe]} and self.now_s > self._alarmed_s + self.slack_s
                )
                self._release(hold, is_sure and is_calm)
                self._hot_since_s, self._dry_s = math.inf, 0.0

    def _calibrate(self, signal, step, stage):
        outputs = () if signal in PROBES else (signal,)
        hold = self._place("calibration", signal, outputs, step == "start" and stage is not None, True)
        self._end_overrides(outputs, step == "start" and stage is not None)
        if step == "run":
            for_s = RUN_S if signal == "feed" else 3 * RUN_PULSES
            level = RUN_FLOW if signal == "feed" else 1
            self.overrides.append(Override("calibration", signal, level, self.now_s + for_s + self.slack_s))
        if stage == "idle":
            self._release(hold, True)
        elif step == "back" or stage == "settling":
            hold.doubt()

    def recovered(self):
        """Nothing is left, but a probe that was calibrated, which takes a minute to settle."""
        self.holds = {key: hold for key, hold in self.holds.items() if hold.owner in PROBES}
        self.spike_is_owed = False

    # ---- Restarts ----

    def start(self):
        self.gap(self.now_s - self._ended_s)
        self._seen_s, self._hot_since_s, self._dry_s = -math.inf, math.inf, 0.0

    def end(self, has_recorded):
        self._ended_s = self.now_s
        self._has_recorded |= has_recorded
        self._doses_owed.clear()
        for hold in self.holds.values():
            hold.restarted = True
            if not hold.durable:
                hold.doubt()
        if any(by_s < 0 for by_s in self._clock_steps):  # the step may not have been recorded
            self._place("doubt", "rig", OUTPUTS, False)

    def gap(self, for_s):
        """labctl was down, or asleep. It can tell for how long only by the wall clock."""
        jump_s = sum(by_s for by_s in self._clock_steps if by_s > 0)
        for each in self.overrides:
            each.sure_until_s = -math.inf
            each.until_s += for_s + self.slack_s if min(self._clock_steps, default=0) < 0 else 1
        for hold in self.holds.values():
            hold.until_s += for_s + self.slack_s
            hold.sure_until_s -= jump_s
            if hold.kind == "guard" and self.now_s < hold.placed_s + self.slack_s:
                hold.doubt()  # the recipe may not have got so far, and now gives the devices 30 s
        if self.layout.resume != "always" and (for_s > 600 or self._clock_steps):
            self._start_afresh()

    def _start_afresh(self):
        self.started_afresh = True
        for name, value in (SETPOINTS | {"feed_rate": self.layout.feed_rate}).items():
            self.setpoints[name] = self.setpoints[name] | {value}
        if guard := self.holds.get(("guard", "feeding")):
            guard.orphan = True

    def shift(self, by_s):
        self.clock(by_s)
        if by_s < 0:
            self._place("doubt", "rig", OUTPUTS, self._has_recorded)

    def upgraded_in_a_recipe(self):
        """The files of 0.1.0 may not tell how far it had come."""
        self._place("doubt", "rig", OUTPUTS, False)

    def damage(self):
        for hold in self.holds.values():
            hold.doubt()
        self._place("doubt", "rig", OUTPUTS, True)
        self._doses_given.clear()  # the ids were in the recording
        self._start_afresh()

    def edit(self, edit):
        verb, thing = edit.split()
        self.layout = self.layout.edited(edit)
        for hold in self.holds.values():
            if verb in ("rename", "remove") and hold.owner == thing and thing not in ("tank", "side"):
                hold.orphan, hold.until_s = True, math.inf
            if edit == "remove mixer" and apparatus_of(hold.owner) == "side":
                hold.doubt()
        rates = self.setpoints["feed_rate"]
        if edit in ("value feed_rate", "unit feed") or (verb == "limit" and max(rates) > LOWERED_LIMIT):
            self.setpoints["feed_rate"] = rates | {self.layout.feed_rate}

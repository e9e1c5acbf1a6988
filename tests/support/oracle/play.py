"""Carries out the steps of one life of the daemon, in virtual and in real time alike."""

import asyncio
import contextlib

from support.oracle.layout import BLOCKS, HAND_DOSE_ML, PROBES, apparatus_of

RUN_PULSES, RUN_S, RUN_FLOW = 5, 10, 60
_CALIBRATION_FIELDS = {
    ("acid", "run"): {"pulses": RUN_PULSES},
    ("acid", "weigh"): {"mass": RUN_PULSES * 0.1, "density": 1},
    ("feed", "run"): {"flow": f"{RUN_FLOW} mL/min", "time": RUN_S},
    ("feed", "weigh"): {"mass": RUN_FLOW * RUN_S / 60, "density": 1},
}


def _request(layout, id_, words):
    """The verb, target and payload of a command, in the names that the rig file has now."""

    def lasting(scans):
        return {"for": f"{float(scans[0]) * layout.scan_s:g} s"} if scans else {}

    def amount(name, value):
        if name in ("feed", "feed_rate"):
            return f"{value} mL/min"
        return value if name == "temperature_setpoint" else ("off", "on")[int(value)]

    match words:
        case "set" | "override", name, value, *scans:
            return "set", layout.signal(name), {"value": amount(name, value), **lasting(scans)}
        case "auto", name:
            return "set", layout.signal(name), {"value": "auto"}
        case ["dose"]:
            return "set", layout.signal("acid"), {"value": HAND_DOSE_ML}
        case ["note"]:
            return "do", "rig.note", {"value": f"note {id_}."}
        case ["new_recording"]:
            return "do", "rig.new_recording", {}
        case "stop" | "start" as action, block, *scans if block in BLOCKS:
            target = f"{layout.name(apparatus_of(block))}.{action}"
            return "do", target, {"value": layout.name(block), **lasting(scans)}
        case "stop" | "start" | "estop" | "reset" as action, scope:
            return "do", f"{layout.name(scope)}.{action}", {}
        case "reset", scope, kind:
            return "do", f"{layout.name(scope)}.reset", {"value": kind}
        case "calibrate", name, step:
            fields = _CALIBRATION_FIELDS.get((name, step), {})
            return "do", layout.signal("calibrate"), {"value": layout.name(name), "step": step, **fields}
        case "recipe", name:
            return "do", layout.signal("recipe"), {"value": name}
        case ["abort" | "confirm" as action]:
            return "do", layout.signal(action), {}
    raise ValueError(f"no such step: {words}")


class Player:
    """`life` is the daemon: see `virtual_life` and `real`."""

    def __init__(self, world, life):
        self.world, self.life = world, life
        self._sending = set()
        self._is_troubled = set(world.links.values()) != {"ok"}

    async def play(self, steps):
        for step in steps:
            scans, *words = step.split()
            await self._wait(float(scans))
            self._is_troubled |= words[0] in ("link", "blink", "disk")
            await self._take(words)

    async def _wait(self, scans):
        await asyncio.sleep(scans * self.world.layout.scan_s)

    async def _take(self, words):
        world = self.world
        match words:
            case "probe", name, value:
                world.note("probe", name, int(value))
            case "link", device, state:
                world.note("link", device, state)
            case "blink", device:
                world.note("link", device, "silent")
                await self._wait(1.2)
                world.note("link", device, "ok")
            case "disk", state:
                world.note("disk", state)
                self.life.set_disk(state)
            case "clock", by_s:
                world.note("clock", int(by_s))
            case "sleep", for_s:
                world.note("sleep", int(for_s))
                self.life.sleep(int(for_s))
            case ["pause"]:
                await self._wait(36)  # in virtual time, longer than a resumed recipe gives the devices
            case ["again"]:
                for id_, earlier in [each for each in world.commands if each[1] == ["dose"]][-1:]:
                    await self._command(earlier, id_)
            case ["clash"]:
                for id_, _ in [each for each in world.commands if each[1][:2] == ["set", "feed_rate"]][-1:]:
                    await self._command(["set", "feed_rate", str(10 + len(world.commands) % 10)], id_)
            case ["recover"]:
                await self._recover()
            case "kill", *when:
                await self._kill(when)
            case ["term"]:
                world.note("term")
                await self.life.term()
            case _:
                await self._command(words)

    async def _kill(self, when):
        if when == ["at", "dose"]:
            self.world.on_dose = self.life.kill
            await self._wait(7)
        elif when == ["in", "command"]:
            count = len(self.world.commands)
            await self._command(
                [["set", "feed_rate", "25"], ["dose"], ["start", "rig"]][count % 3], wait=False
            )
            for _ in range(count % 5):
                await asyncio.sleep(self.life.instant_s)
        self.life.kill()

    async def _command(self, words, id_=None, wait=True):
        number = len(self.world.commands)
        id_ = id_ or f"id{number}"
        verb, target, payload = _request(self.world.layout, id_, words)
        self.world.note("send", number, id_, words)

        async def send():
            with contextlib.suppress(ConnectionError):
                answer = await self.life.submit(verb, target, payload | {"id": id_, "by": id_})
                stage = answer["value"]["stage"] if words[0] == "calibrate" and answer["ok"] else None
                self.world.note("answer", number, answer["ok"], answer["error"], stage)

        self._sending.add(task := asyncio.create_task(send()))
        if wait:  # on a hung disk the answer may never come, and the operator goes on
            await asyncio.wait([task], timeout=3)

    async def _recover(self):
        """Mend every fault, and do all that the manual says will bring the rig back."""
        world = self.world
        if self._is_troubled:
            self._is_troubled = False
            for words in (["disk", "ok"], ["link", "board", "ok"], ["link", "probes", "ok"]):
                await self._take(words)
            await asyncio.sleep(self.life.retry_s)
        for name, value in PROBES.items():
            world.note("probe", name, value)
        sent = [words for _, words in world.commands]
        for name in sorted({words[1] for words in sent if words[0] == "calibrate"}):
            await self._wait(1.1)  # one that is being saved takes no step
            for step in ("cancel", "cancel", "back"):
                await self._command(["calibrate", name, step])
        for action in ("abort", "confirm", "confirm") if any(words[0] == "recipe" for words in sent) else ():
            await self._command([action])
            await self._wait(1.1)
        await self._wait(3)
        for kind in ("guard", "calibration"):
            await self._command(["reset", "rig", kind])
        for action in ("reset", "start"):
            await self._command([action, "rig"])
        world.note("recovered")
        await self._wait(8)

"""The one path of every command: check it, record it durably, carry it out, and answer."""

import asyncio
import contextlib
import dataclasses
import heapq
import time
from collections.abc import Callable, Iterable
from typing import Any

from labctl.base.errors import InputError, RefusedError
from labctl.base.frames import Command
from labctl.base.signals import Event
from labctl.control.commands import is_stop, prepare
from labctl.control.program import RIG
from labctl.control.scan import SHUT_DOWN
from labctl.control.setting import Prepared
from labctl.engine.live import Live
from labctl.engine.requests import Request
from labctl.recording.format import CommandRecord
from labctl.recording.recorder import Recorder

Answer = dict[str, Any]

REMEMBERED_IDS = 1000
MOST_PER_S = 500
MOST_WAITING = 500
_DISK_LIMIT_S = 2.0


class Dispatcher:
    def __init__(self, live: Live, recorder: Recorder, earlier: Iterable[CommandRecord] = ()) -> None:
        self.urgent = asyncio.Event()
        """Set when a stop must not wait for the next scan."""
        self.is_overdue: Callable[[], bool] = lambda: False
        """Whether scans have been missed, and none has run since."""
        self._scanned = asyncio.Event()
        self._live, self._recorder = live, recorder
        self._edge_actions: dict[str, Callable[[Command], Prepared]] = {}
        self._answers: dict[str | int, tuple[Command, Answer]] = {}
        self._applied: list[int] = []
        self._scheduled: list[tuple[int, int, Command, str]] = []
        self._one_at_a_time = asyncio.Lock()
        self._waiting: dict[int, Command] = {}
        self._overtaken: set[int] = set()
        self._number = 0
        self._allowance, self._allowed_s = float(MOST_PER_S), time.monotonic()
        self._is_open = True
        for record in earlier:
            self._number = max(self._number, record.number)
            self._remember(record.command, dict(record.answer))

    def add_action(self, target: str, description: str, prepare: Callable[[Command], Prepared]) -> None:
        """An action that is carried out beside the scan, such as injecting a fault into the simulator."""
        self._edge_actions[target] = prepare
        self._live.actions[target] = description

    async def submit(self, request: Request, source: str) -> Answer:
        # Whatever its id: a stop too many does less harm than one too few.
        if is_stop(request.command) and not request.error:
            return await self._stop(request, source)
        if earlier := self._earlier_answer(request):
            return earlier
        if not self._admit():
            # Neither recorded nor remembered: a flood must not fill the disk, and may be sent again.
            return _answer(request, error=f"too many commands: at most {MOST_PER_S} a second are taken")
        number = self._next_number()
        self._waiting[number] = request.command
        # Shielded, since a caller that hangs up must not leave a command recorded but not carried out.
        return await asyncio.shield(self._submit_in_order(number, request, source))

    def carry_out(self, command: Command, source: str, request_id: str | int | None = None) -> Answer:
        """Carry out a command at once, and record it after. For stops, and for what labctl itself asks.

        Raises `InputError` or `RefusedError`.
        """
        prepared = self._prepare(command)
        prepared.effect()
        number = self._next_number()
        self._applied.append(number)
        answer = _answer(Request(command, request_id), prepared.value) | {"error": prepared.remark}
        return self._conclude(number, source, command, answer)

    def tell_scan(self, target: str, value: str | None = None) -> None:
        """Give the scan one of labctl's own commands. It is recorded, so that a replay gives it too."""
        self._live.scan.apply(command := Command("do", target, value, by="labctl"))
        self._applied.append(number := self._next_number())
        self._record(number, "labctl", command, _answer(Request(command)))

    def schedule(self, time_ms: int, command: Command, source: str) -> None:
        """Carry out a command just before the first scan at or after `time_ms`."""
        heapq.heappush(self._scheduled, (time_ms, self._next_number(), command, source))

    def before_scan(self, time_ms: int) -> tuple[int, ...]:
        """The numbers of the commands whose effect this scan is the first to see."""
        self._scanned.set()
        while self._scheduled and self._scheduled[0][0] <= time_ms:
            _, _, command, source = heapq.heappop(self._scheduled)
            self._attempt(Request(command), source)
        if not self._applied:
            return ()
        applied, self._applied = tuple(self._applied), []
        return applied

    def close(self) -> None:
        """Take no more commands, and make the next scan the last."""
        self._is_open = False
        self._scheduled.clear()
        self.tell_scan(SHUT_DOWN)

    async def _submit_in_order(self, number: int, request: Request, source: str) -> Answer:
        try:
            async with self._one_at_a_time:
                if earlier := self._earlier_answer(request):
                    return earlier
                try:
                    value = await self._record_and_apply(number, request, source)
                except (InputError, RefusedError) as error:
                    return self._conclude(number, source, request.command, _answer(request, error=str(error)))
                return self._conclude(
                    number, source, request.command, _answer(request, value), is_recorded=True
                )
        finally:
            del self._waiting[number]
            self._overtaken.discard(number)

    async def _record_and_apply(self, number: int, request: Request, source: str) -> Any:
        if request.error:
            raise InputError(request.error)
        self._record(number, source, request.command, _answer(request, self._prepare(request.command).value))
        if not await self._is_on_disk():
            problem = self._recorder.problem or "the disk does not answer"
            raise RefusedError(f"only stops are taken while the recording cannot be written ({problem})")
        if self.is_overdue():
            await self._next_scan()
        if number in self._overtaken:
            raise RefusedError("a stop came after this command, and overtook it")
        # Checked again, since scans went on while the disk was busy.
        prepared = self._prepare(request.command)
        prepared.effect()
        self._applied.append(number)
        return prepared.value

    async def _next_scan(self) -> None:
        """After a sleep a command must wait for it, or the resume policy takes it for one from before."""
        self._scanned.clear()
        self.urgent.set()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_DISK_LIMIT_S):
                await self._scanned.wait()

    async def _stop(self, request: Request, source: str) -> Answer:
        answer = self._attempt(request, source)
        if answer["ok"]:
            self.urgent.set()
            stopped = request.command.target.partition(".")[0]
            self._overtaken |= {
                number
                for number, command in self._waiting.items()
                if stopped == RIG or command.target.partition(".")[0] in (stopped, RIG)
                if command.target not in self._live.rig.program.setpoints
            }
            if not await self._is_on_disk():
                unrecorded = "done, but not yet recorded: a restart now would forget it"
                answer["error"] = "; ".join(filter(None, [unrecorded, answer["error"]]))
        return answer

    def _attempt(self, request: Request, source: str) -> Answer:
        try:
            return self.carry_out(request.command, source, request.id)
        except (InputError, RefusedError) as error:
            return self._conclude(
                self._next_number(), source, request.command, _answer(request, error=str(error))
            )

    def _prepare(self, command: Command) -> Prepared:
        if not self._is_open:
            raise RefusedError("labctl is shutting down")
        if command.verb == "do" and command.target in self._edge_actions:
            return self._edge_actions[command.target](command)
        return prepare(self._live.scan, command)

    async def _is_on_disk(self) -> bool:
        try:
            async with asyncio.timeout(_DISK_LIMIT_S):
                return await self._recorder.flush()
        except TimeoutError:
            return False

    def _record(self, number: int, source: str, command: Command, answer: Answer) -> None:
        self._recorder.add(CommandRecord(number, self._live.time_ms, source, command, dict(answer)))

    def _conclude(
        self, number: int, source: str, command: Command, answer: Answer, *, is_recorded: bool = False
    ) -> Answer:
        if not is_recorded:
            self._record(number, source, command, answer)
        self._remember(command, answer)
        self._live.announce(command_event(CommandRecord(number, self._live.time_ms, source, command, answer)))
        return answer

    def _earlier_answer(self, request: Request) -> Answer | None:
        if request.id is None or request.id not in self._answers:
            return None
        command, answer = self._answers[request.id]
        if dataclasses.replace(command, by=request.command.by) == request.command:
            return answer
        return _answer(request, error=f"this id was used for `{_words(command)}`: give each command its own")

    def _remember(self, command: Command, answer: Answer) -> None:
        if answer["id"] not in (None, ""):
            self._answers[answer["id"]] = command, answer
            if len(self._answers) > REMEMBERED_IDS:
                del self._answers[next(iter(self._answers))]

    def _next_number(self) -> int:
        self._number += 1
        return self._number

    def _admit(self) -> bool:
        now_s = time.monotonic()
        self._allowance = min(self._allowance + (now_s - self._allowed_s) * MOST_PER_S, MOST_PER_S)
        self._allowed_s = now_s
        if self._allowance < 1 or len(self._waiting) >= MOST_WAITING:
            return False
        self._allowance -= 1
        return True


def _answer(request: Request, value: Any = None, error: str | None = None) -> Answer:
    return {
        "id": request.id,
        "target": request.command.target,
        "ok": error is None,
        "value": value,
        "error": error,
    }


def _words(command: Command) -> str:
    words = [command.verb, command.target, *([] if command.value is None else [str(command.value)])]
    return " ".join([*words, *(f"{key}={value}" for key, value in command.options.items())])


def command_event(record: CommandRecord) -> Event:
    """A command as a line of the logbook. A recording keeps commands in a table of their own."""
    command, answer = record.command, record.answer
    refusal = "" if answer["ok"] else f" (refused: {answer['error']})"
    message = f"{command.by or record.source}: {_words(command)}{refusal}"
    data = dataclasses.asdict(command) | {"source": record.source, "ok": answer["ok"]}
    return Event(record.time_ms / 1000, command.target.partition(".")[0], "command", message, data)

"""Emulator of NI's gRPC Device Server, with one X Series board: its watchdog guards digital lines only.

It shows that the calls into nidaqmx are right. Ranges, reservation and timing are only as modelled here.
"""

import asyncio
import itertools
import time
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass, field
from typing import Any, ClassVar

from labctl.base.errors import InputError
from labctl.simulation.emulator import ServerEmulator, Terminals
from labctl.simulation.servers import LOOPBACK
from labctl_drivers.ni_options import DaqmxOptions

try:
    import grpc
    from nidaqmx._stubs import nidaqmx_pb2
    from nidaqmx.constants import ChannelType, Level, UsageTypeAI, WDTTaskAction
    from nidaqmx.error_codes import DAQmxErrors
except ModuleNotFoundError as error:
    raise InputError("emulating an NI board needs nidaqmx: pip install 'labctl[ni]'") from error

_CHANNEL_TYPE = 0x187F
_TASK_NAME = 0x1276
_AVAILABLE_SAMPLES = 0x1223
_CHANNEL_TYPES = {
    "voltage-in": ChannelType.ANALOG_INPUT,
    "current-in": ChannelType.ANALOG_INPUT,
    "digital-in": ChannelType.DIGITAL_INPUT,
    "voltage-out": ChannelType.ANALOG_OUTPUT,
    "digital-out": ChannelType.DIGITAL_OUTPUT,
    "counter-pulse": ChannelType.COUNTER_OUTPUT,
}
Reply = dict[str, Any] | None


class _DaqmxRefusal(Exception):
    """Carries one of `DAQmxErrors`."""


@dataclass
class _Task:
    name: str
    paths: dict[str, str] = field(default_factory=dict)
    """The physical channels, by the name of our channel."""
    rate_hz: float = 0.0
    read_at: float = 0.0
    aborted: bool = False
    seconds: float = 0.0
    """The length of a pulse, or the timeout of a watchdog."""
    expiry_states: dict[str, bool] | None = None


class EmulatedDaqmx(ServerEmulator[DaqmxOptions]):
    faults: ClassVar[Mapping[str, str]] = {
        "abort": "its tasks abort, and stay so until they are made anew",
        "no-watchdog": "is a board that has no watchdog",
    }

    def __init__(self, options: DaqmxOptions, terminals: Terminals, active: Set[str]) -> None:
        super().__init__(options, terminals, active)
        self._names = {f"{options.device}/{each.line}": name for name, each in options.channels.items()}
        self._tasks: dict[str, _Task] = {}
        self._numbers = itertools.count(1)
        self._expired = False

    def keys(self, port: int) -> dict[str, Any]:
        return {"server": f"{LOOPBACK}:{port}"}

    async def start(self, port: int) -> int:
        service = nidaqmx_pb2.DESCRIPTOR.services_by_name["NiDAQmx"]
        handlers = {name: self._handler(name, answer) for name, answer in self._calls().items()}
        self._server = grpc.aio.server(options=[("grpc.so_reuseport", 0)])
        self._server.add_generic_rpc_handlers(
            [grpc.method_handlers_generic_handler(service.full_name, handlers)]
        )
        try:
            port = self._server.add_insecure_port(f"{LOOPBACK}:{port}")
        except RuntimeError:
            raise OSError(f"port {port} is taken") from None
        await self._server.start()
        return port

    async def stop(self) -> None:
        await self._server.stop(None)

    def _calls(self) -> dict[str, Callable[[Any], Reply]]:
        adding = ("CreateAIVoltageChan", "CreateAICurrentChan", "CreateAOVoltageChan")
        return {
            **dict.fromkeys(adding, lambda request: self._add(request, request.physical_channel)),
            **dict.fromkeys(
                ("CreateDIChan", "CreateDOChan"), lambda request: self._add(request, request.lines)
            ),
            **dict.fromkeys(("GetTaskAttributeString", "GetReadAttributeString"), self._text_attribute),
            **dict.fromkeys(("GetReadAttributeUInt32", "GetWriteAttributeUInt32"), self._count_attribute),
            "GetChanAttributeInt32": self._channel_attribute,
            "GetDeviceAttributeUInt32": self._serial_number,
            "CreateTask": lambda _: self._create(),
            "CreateCOPulseChanTime": self._add_pulse,
            "CfgSampClkTiming": self._clock,
            "CfgImplicitTiming": lambda _: None,
            "StartTask": self._start_task,
            "ClearTask": self._clear,
            "ReadAnalogF64": self._read_analog,
            "ReadDigitalLines": self._read_digital,
            "WriteAnalogF64": lambda request: self._write(request, request.write_array[0]),
            "WriteDigitalLines": lambda request: self._write(request, bool(request.write_array[0])),
            "CreateWatchdogTimerTaskEx": self._create_watchdog,
            "CfgWatchdogDOExpirStates": self._expiry_states,
            "CfgWatchdogAOExpirStates": self._unsupported,
            "ControlWatchdogTask": self._control_watchdog,
            "GetWatchdogAttributeBool": lambda _: {"value": self._expired},
        }

    def _handler(self, name: str, answer: Callable[[Any], Reply]) -> Any:
        request_type, response_type = (getattr(nidaqmx_pb2, name + end) for end in ("Request", "Response"))

        async def handle(request: Any, context: Any) -> Any:
            if "silent" in self.active:
                await asyncio.sleep(self.options.timeout)
                await context.abort(grpc.StatusCode.UNAVAILABLE, "silent")
            try:
                return response_type(**(answer(request) or {}))
            except _DaqmxRefusal as refusal:
                error = refusal.args[0]
                await context.abort(grpc.StatusCode.UNKNOWN, error.name, (("ni-error", str(error.value)),))

        return grpc.unary_unary_rpc_method_handler(
            handle, request_type.FromString, response_type.SerializeToString
        )

    def _task(self, request: Any) -> _Task:
        if request.task.name not in self._tasks:
            raise _DaqmxRefusal(DAQmxErrors.INVALID_TASK)
        return self._tasks[request.task.name]

    def _live_task(self, request: Any) -> _Task:
        task = self._task(request)
        task.aborted = task.aborted or "abort" in self.active
        if task.aborted:
            raise _DaqmxRefusal(DAQmxErrors.RUNTIME_ABORTED_ROUTING)
        return task

    def _create(self, **more: Any) -> Reply:
        name = f"task-{id(self):x}-{next(self._numbers)}"
        self._tasks[name] = _Task(name, **more)
        return {"task": {"name": name}, "new_session_initialized": True}

    def _add(self, request: Any, path: str) -> None:
        if path not in self._names:
            raise _DaqmxRefusal(DAQmxErrors.INVALID_DEVICE_ID)
        self._task(request).paths[self._names[path]] = path

    def _add_pulse(self, request: Any) -> None:
        self._add(request, request.counter)
        self._task(request).seconds = request.high_time

    def _clock(self, request: Any) -> None:
        self._task(request).rate_hz = request.rate

    def _start_task(self, request: Any) -> None:
        task = self._task(request)
        task.read_at = time.monotonic()
        if task.expiry_states is not None:
            self._feed(task)
        elif task.seconds:
            self.terminals.pulse(next(iter(task.paths)), task.seconds)

    def _clear(self, request: Any) -> None:
        task = self._tasks.pop(self._task(request).name)
        if task.expiry_states is not None:
            self.terminals.watchdog(0, lambda: None)
        elif task.seconds:
            self.terminals.set(next(iter(task.paths)), False)

    def _serial_number(self, request: Any) -> Reply:
        if request.device_name != self.options.device:
            raise _DaqmxRefusal(DAQmxErrors.INVALID_DEVICE_ID)
        return {"value": 1}

    def _text_attribute(self, request: Any) -> Reply:
        task = self._task(request)
        return {"value": task.name if request.attribute_raw == _TASK_NAME else ", ".join(task.paths.values())}

    def _count_attribute(self, request: Any) -> Reply:
        task = self._task(request)
        waiting = int((time.monotonic() - task.read_at) * task.rate_hz)
        return {"value": waiting if request.attribute_raw == _AVAILABLE_SAMPLES else 1}

    def _channel_attribute(self, request: Any) -> Reply:
        kind = self.options.channels[next(iter(self._task(request).paths))].type
        attribute = _CHANNEL_TYPES[kind] if request.attribute_raw == _CHANNEL_TYPE else UsageTypeAI.VOLTAGE
        return {"value_raw": attribute.value}

    def _read_analog(self, request: Any) -> Reply:
        task, count = self._live_task(request), request.num_samps_per_chan
        task.read_at = time.monotonic()
        samples: list[float] = []
        for name in task.paths:
            terminal, level = self.options.channels[name], self.terminals.levels[name]
            in_range = min(max(level, terminal.min), terminal.max)
            samples += [level / 1000 if terminal.type == "current-in" else in_range] * count
        return {"read_array": samples, "samps_per_chan_read": count}

    def _read_digital(self, request: Any) -> Reply:
        lines = bytes(bool(self.terminals.levels[name]) for name in self._live_task(request).paths)
        return {"read_array": lines, "samps_per_chan_read": 1, "num_bytes_per_samp": 1}

    def _write(self, request: Any, level: float | bool) -> Reply:
        (name,) = self._live_task(request).paths
        if self._expired:
            raise _DaqmxRefusal(DAQmxErrors.WRITE_FAILED_BECAUSE_WATCHDOG_EXPIRED)
        self.terminals.set(name, level)
        return {"samps_per_chan_written": 1}

    def _unsupported(self, request: Any) -> None:
        raise _DaqmxRefusal(DAQmxErrors.WATCHDOG_TIMER_NOT_SUPPORTED)

    def _create_watchdog(self, request: Any) -> Reply:
        if "no-watchdog" in self.active:
            self._unsupported(request)
        return self._create(seconds=request.timeout, expiry_states={})

    def _expiry_states(self, request: Any) -> None:
        states = zip(request.channel_names.split(","), request.expir_state_array, strict=True)
        self._task(request).expiry_states = {
            self._names[path.strip()]: to == Level.HIGH.value for path, to in states
        }

    def _control_watchdog(self, request: Any) -> None:
        if request.action_raw == WDTTaskAction.CLEAR_EXPIRATION.value:
            self._expired = False
        else:
            self._feed(self._task(request))

    def _feed(self, task: _Task) -> None:
        def expire() -> None:
            self._expired = True
            for name, level in (task.expiry_states or {}).items():
                self.terminals.set(name, level)

        self.terminals.watchdog(task.seconds, expire)

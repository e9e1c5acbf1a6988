"""The NI-DAQmx tasks of one board. Every call blocks."""

import contextlib
import functools
import logging
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import nidaqmx
import numpy as np
from nidaqmx import constants, errors
from nidaqmx.error_codes import DAQmxErrors
from nidaqmx.stream_readers import AnalogMultiChannelReader
from nidaqmx.system.watchdog import WatchdogTask
from nidaqmx.types import AOExpirationState, DOExpirationState

from labctl.devices.driver import DeviceError, Level, NoReply
from labctl_drivers.ni_options import DaqmxOptions

_RATE_HZ = 600
_AVERAGED = 60  # 0.1 s: whole cycles of both 50 and 60 Hz mains
_SPARE_BUFFER_S = 30
_HIGHEST_CURRENT_A = 0.024  # room to see a fault current


@functools.cache
def _warn_once(message: str) -> None:
    logging.getLogger("labctl.devices").warning(message)


class Board:
    def __init__(self, options: DaqmxOptions, used: Collection[str]) -> None:
        self._options = options
        self._terminals = {name: options.channels[name] for name in used}
        self._analog = [name for name, terminal in self._terminals.items() if terminal.line.startswith("ai")]
        self._remote: Any = None
        self._tasks: dict[str, Any] = {}
        self._inputs: Any = None
        self._reader: Any = None
        self._watchdog: Any = None

    @contextlib.contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except (errors.DaqNotFoundError, errors.DaqNotSupportedError):
            raise DeviceError("NI's driver is not on this computer: install NI-DAQmx from ni.com.") from None
        except errors.RpcError:
            raise NoReply(f"the NI server at {self._options.server} does not answer.") from None
        except errors.Error as error:
            code = f" {error.error_code}" if isinstance(error, errors.DaqError) else ""
            raise DeviceError(f"NI-DAQmx error{code}: {str(error).strip().partition(chr(10))[0]}") from None

    def open(self) -> None:
        if self._options.server:
            self._remote = _channel_to(self._options.server, self._options.timeout + 2)
        if self._analog:
            self._open_analog_inputs()
        for name, terminal in self._terminals.items():
            if terminal.type == "digital-in":
                self._new_task(name).di_channels.add_di_chan(self._path(name))
            elif terminal.type == "digital-out":
                self._new_task(name).do_channels.add_do_chan(self._path(name))
            elif terminal.type == "voltage-out":
                channels = self._new_task(name).ao_channels
                channels.add_ao_voltage_chan(self._path(name), min_val=terminal.min, max_val=terminal.max)
        self._check_present()

    def read(self) -> dict[str, Level]:
        levels: dict[str, Level] = {}
        if self._analog:
            waiting = max(self._inputs.in_stream.avail_samp_per_chan, _AVERAGED)
            samples = np.empty((len(self._analog), waiting))
            self._reader.read_many_sample(
                samples, waiting, timeout=self._options.timeout + _AVERAGED / _RATE_HZ
            )
            for name, mean in zip(self._analog, samples[:, -_AVERAGED:].mean(axis=1).tolist(), strict=True):
                levels[name] = mean * 1000 if self._terminals[name].type == "current-in" else mean
        for name, terminal in self._terminals.items():
            if terminal.type == "digital-in":
                levels[name] = bool(self._tasks[name].read(timeout=self._options.timeout))
        if not levels:
            self._check_present()
        return levels

    def write(self, name: str, level: Level) -> None:
        if self._terminals[name].type != "counter-pulse":
            self._tasks[name].write(level, timeout=self._options.timeout)
        elif task := self._tasks.pop(name, None):
            task.close()  # the counter goes back to its idle state

    def pulse(self, name: str, seconds: float) -> None:
        self.write(name, False)
        task = self._new_task(name)
        task.co_channels.add_co_pulse_chan_time(
            self._path(name), idle_state=constants.Level.LOW, low_time=0.001, high_time=seconds
        )
        task.timing.cfg_implicit_timing(constants.AcquisitionType.FINITE, samps_per_chan=1)
        task.start()

    def arm_watchdog(self, safe: Mapping[str, Level]) -> None:
        digital, analog = [], []
        for name, level in safe.items():
            if self._terminals[name].type == "digital-out":
                state = constants.Level.HIGH if level else constants.Level.LOW
                digital.append(DOExpirationState(self._path(name), state))
            elif self._terminals[name].type == "voltage-out":
                analog.append(
                    AOExpirationState(self._path(name), level, constants.WatchdogAOExpirState.VOLTAGE)
                )
        # Most boards that have a watchdog guard only their digital lines.
        if analog and self._start_watchdog(digital, analog):
            return
        guarded = bool(digital) and self._start_watchdog(digital, [])
        if analog or (digital and not guarded):
            which = "analog outputs" if guarded else "outputs"
            _warn_once(
                f"{self._options.device} has no watchdog for its {which}: they hold if this computer dies."
            )

    def feed_watchdog(self) -> None:
        if self._watchdog:
            if self._watchdog.expired:
                raise NoReply("the board's watchdog has expired.")
            self._watchdog.reset_timer()

    def close(self) -> None:
        for task in filter(None, (self._watchdog, self._inputs, *self._tasks.values())):
            with contextlib.suppress(errors.Error):
                task.close()
        self._watchdog, self._inputs, self._tasks = None, None, {}
        if self._remote:
            self._remote.close()

    def _open_analog_inputs(self) -> None:
        """Open one task for all analog inputs, since a board runs only one such task at a time."""
        task = self._inputs = nidaqmx.Task(**self._grpc_options())
        for name in self._analog:
            terminal = self._terminals[name]
            wiring = constants.TerminalConfiguration[terminal.terminals.upper()]
            if terminal.type == "voltage-in":
                task.ai_channels.add_ai_voltage_chan(
                    self._path(name), terminal_config=wiring, min_val=terminal.min, max_val=terminal.max
                )
            else:
                task.ai_channels.add_ai_current_chan(
                    self._path(name),
                    terminal_config=wiring,
                    min_val=0,
                    max_val=_HIGHEST_CURRENT_A,
                    shunt_resistor_loc=constants.CurrentShuntResistorLocation.EXTERNAL,
                    ext_shunt_resistor_val=terminal.shunt,
                )
        buffer = round(_RATE_HZ * (self._options.period + _SPARE_BUFFER_S))
        task.timing.cfg_samp_clk_timing(
            _RATE_HZ, sample_mode=constants.AcquisitionType.CONTINUOUS, samps_per_chan=buffer
        )
        self._reader = AnalogMultiChannelReader(task.in_stream)
        self._reader.verify_array_shape = False  # it would ask the driver again at every read
        task.start()

    def _start_watchdog(self, digital: list[Any], analog: list[Any]) -> bool:
        try:
            self._watchdog = WatchdogTask(
                self._options.device, timeout=self._options.watchdog, **self._grpc_options()
            )
            if digital:
                self._watchdog.cfg_watchdog_do_expir_states(digital)
            if analog:
                self._watchdog.cfg_watchdog_ao_expir_states(analog)
            if self._watchdog.expired:
                self._watchdog.clear_expiration()
            self._watchdog.start()
        except errors.DaqError as error:
            # Whatever the reason, a board that cannot guard its outputs must still be written to.
            if error.error_code != DAQmxErrors.WATCHDOG_TIMER_NOT_SUPPORTED and not analog:
                _warn_once(
                    f"{self._options.device} refuses its watchdog with NI-DAQmx error {error.error_code}."
                )
            watchdog, self._watchdog = self._watchdog, None
            if watchdog:
                watchdog.close()
        return self._watchdog is not None

    def _check_present(self) -> None:
        """Fails if the board is gone, which its output tasks would show only at the next write."""
        _ = nidaqmx.system.Device(self._options.device, **self._grpc_options()).serial_num

    def _new_task(self, name: str) -> Any:
        self._tasks[name] = nidaqmx.Task(**self._grpc_options())
        return self._tasks[name]

    def _path(self, name: str) -> str:
        return f"{self._options.device}/{self._terminals[name].line}"

    def _grpc_options(self) -> dict[str, Any]:
        return {"grpc_options": nidaqmx.GrpcSessionOptions(self._remote, "")} if self._remote else {}


def _channel_to(server: str, limit_s: float) -> Any:
    import grpc

    class Deadline(grpc.UnaryUnaryClientInterceptor):  # type: ignore[misc]
        """Gives each call a deadline: nidaqmx would wait for a stalled server for ever."""

        def intercept_unary_unary(self, proceed: Any, details: Any, request: Any) -> Any:
            return proceed(details._replace(timeout=limit_s), request)

    # A shared pool would make a new channel sit out the back-off of the one that failed.
    settings = [("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0)]
    return grpc.intercept_channel(grpc.insecure_channel(server, settings), Deadline())

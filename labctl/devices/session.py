"""One device's driver, from connecting to closing, with a time limit on every call."""

import asyncio
import contextlib
from collections.abc import Awaitable, Mapping
from typing import Any, TypeVar

from labctl.base.signals import Reading, Value
from labctl.devices.driver import Bad, DeviceError, Driver, Level, NoReply, Water
from labctl.devices.link import PortLink
from labctl.devices.wiring import DevicePlan

T = TypeVar("T")
_CLOSE_LIMIT_S = 1.0


class DriverFailed(DeviceError):
    """The driver raised something else than a `DeviceError`, so nobody knows how far it got."""


class DriverSession:
    """Calls a driver, and turns whatever goes wrong in it into a `DeviceError`."""

    def __init__(self, plan: DevicePlan, link: PortLink) -> None:
        self._plan = plan
        self._link = link
        self._driver: Driver[Any] | None = None
        self.connected = False
        # Temperatures come first, since oxygen on the same device may need them.
        inputs = [(channel, binding) for channel, binding in plan.bindings.items() if binding.use == "input"]
        self._inputs = sorted(inputs, key=lambda item: item[1].water is not None)

    @property
    def driver(self) -> Driver[Any]:
        assert self._driver
        return self._driver

    async def limited(self, call: Awaitable[T]) -> T:
        patience_s = self._plan.options.patience_s
        try:
            async with asyncio.timeout(patience_s):
                return await call
        except DeviceError:
            raise
        except TimeoutError:
            raise NoReply(f"the driver did not return in {patience_s:g} s.") from None
        except OSError as error:
            raise NoReply(str(error)) from error
        except Exception as error:
            raise DriverFailed(f"the driver failed: {error!r}") from error

    async def connect(self) -> None:
        await self.limited(self._connect())
        self.connected = True

    async def _connect(self) -> None:
        self._driver = self._plan.driver(self._plan.options, self._plan.used, self._link)
        await self._driver.connect()

    async def read(
        self, latest: Mapping[str, Reading]
    ) -> tuple[Mapping[str, Level | Bad], dict[str, Value | Bad]]:
        """The levels by channel, and the inputs by signal. `latest` has the rig's temperatures."""
        return await self.limited(self._read(latest))

    async def _read(
        self, latest: Mapping[str, Reading]
    ) -> tuple[Mapping[str, Level | Bad], dict[str, Value | Bad]]:
        sent_water = {}
        for channel, binding in self._inputs:
            if binding.water and binding.channel.compensated:
                sent_water[channel] = water = binding.water.now(latest)
                if isinstance(water, Water):
                    await self.driver.compensate(water)
        levels = await self.driver.read()
        values: dict[str, Value | Bad] = {}
        for channel, binding in self._inputs:
            if channel not in levels:
                continue
            if binding.water is None:
                values[binding.signal] = binding.to_signal(levels[channel])
                continue
            own = {name: value for name, value in values.items() if not isinstance(value, Bad)}
            water = sent_water[channel] if channel in sent_water else binding.water.now({**latest, **own})
            if water:
                values[binding.signal] = (
                    water if isinstance(water, Bad) else binding.to_signal(levels[channel], water)
                )
        return levels, values

    async def close(self) -> None:
        driver, self._driver, self.connected = self._driver, None, False
        for close in (driver.close, self._link.close) if driver else (self._link.close,):
            with contextlib.suppress(Exception):  # it has already failed, or its work is done
                async with asyncio.timeout(_CLOSE_LIMIT_S):
                    await close()

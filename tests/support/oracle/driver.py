"""A plug-in driver that opens nothing: its devices are those of the virtual world."""

import asyncio

from labctl.devices.driver import Channel, DeviceOptions, Driver, NoReply
from support.oracle import virtual_time
from support.oracle.layout import CHANNELS, PROBES, TIMED_BY_DEVICE, UNITS


class Options(DeviceOptions):
    role: str


class InMemory(Driver):
    """The oracle's board of outputs, or its probes."""

    Options = Options

    @classmethod
    def channels(cls, options):
        return {
            channel: Channel(
                writable=name not in PROBES,
                switch=name not in UNITS,
                unit=UNITS.get(name, ""),
                timer_step_s=0.1 if name in TIMED_BY_DEVICE else None,
            )
            for channel, name in CHANNELS.items()
            if (name in PROBES) == (options.role == "probes")
        }

    async def connect(self):
        await self._exchange()

    async def read(self):
        await self._exchange()
        virtual_time.world.note("poll", self.options.role)
        levels = virtual_time.world.read(self.options.role)
        return {each: (float if CHANNELS[each] in UNITS else bool)(levels[each]) for each in self.used}

    async def write(self, channel, level):
        await self._exchange(channel, float(level))

    async def pulse(self, channel, seconds):
        await self._exchange(channel, 1, seconds)

    async def _exchange(self, *write):
        """A silent device hears nothing. A mute one obeys, but its replies are lost."""
        link = virtual_time.world.links[self.options.role]
        if write and link != "silent":
            virtual_time.world.write(*write)
        if link != "ok":
            await asyncio.sleep(self.options.timeout)
            raise NoReply("no reply.")

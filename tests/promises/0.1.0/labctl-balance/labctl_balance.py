"""A driver for a made-up balance under a permeate bucket, with a relay for its drain valve."""

from labctl.devices.driver import Bad, Channel, DeviceError, Driver, SerialOptions
from labctl.devices.emulator import TextEmulator


class Balance(Driver):
    """A balance. Channels: mass (g), drain (switch)."""

    Options = SerialOptions

    @classmethod
    def channels(cls, options):
        return {"mass": Channel(unit="g"), "drain": Channel(writable=True, switch=True)}

    async def connect(self):
        name = await self.link.ask_line(b"ID\r\n", r"ID (.+)")
        if name[1] != "BALANCE":
            raise DeviceError(f"this is a {name[1]}, not a balance. Check the port.")

    async def read(self):
        reply = await self.link.ask_line(b"W\r\n", r"W (-?\d+\.\d+|OVER) g, relay ([01])")
        mass = Bad("the balance is overloaded.") if reply[1] == "OVER" else float(reply[1])
        return {"mass": mass, "drain": reply[2] == "1"}

    async def write(self, channel, level):
        await self.link.ask_line(b"RELAY %d\r\n" % level, "OK")


class EmulatedBalance(TextEmulator):
    def answer(self, request):
        levels = self.terminals.levels
        if request == "ID":
            return "ID BALANCE\r\n"
        if request == "W":
            mass = f"{levels['mass']:.2f}" if levels["mass"] < 5000 else "OVER"
            return f"W {mass} g, relay {levels['drain']:d}\r\n"
        if request in ("RELAY 0", "RELAY 1"):
            self.terminals.set("drain", request == "RELAY 1")
            return "OK\r\n"
        return "ERROR\r\n"

"""Driver for any meter that answers a line of text with lines of text, described wholly in the rig file."""

import functools
import re
from collections.abc import Mapping

from pydantic import Field, model_validator

from labctl.base.errors import InputError
from labctl.base.settings import PositiveSeconds, Settings
from labctl.devices.driver import Bad, Channel, DeviceError, Driver, SerialOptions
from labctl.devices.link import whole_lines

_ASCII = r"^[\x00-\x7f]*$"
_NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,]\d+)?|[.,]\d+)(?:[eE][-+]?\d+)?")
# Text, with ° and µ as Latin-1 and the PC code pages have them. A line with any other byte met noise.
_CLEAN = re.compile(r"[\t -~\xb0\xb5\xe6\xf8]*")


class Reply(Settings):
    query: str = Field("", pattern=_ASCII)
    """Empty for a meter that prints by itself."""
    pattern: str
    unit: str = ""
    factor: float = Field(1.0, gt=0)
    example: str | None = None
    """A line as the meter sends it. It tests the pattern, and the emulator answers in its form."""

    @model_validator(mode="after")
    def _finds_a_number(self) -> "Reply":
        try:
            groups = re.compile(self.pattern).groups
        except re.error as error:
            raise InputError(f"pattern is not a regular expression: {error}.") from None
        if groups != 1:
            raise InputError(r"pattern needs one pair of brackets, around the number, as in 'pH\s+(\S+)'.")
        if self.example is not None and not isinstance(self.find([self.example]), float):
            raise InputError("pattern finds no number in example. Correct one of them.")
        return self

    def find(self, lines: list[str]) -> float | Bad | None:
        for line in lines:
            if match := re.search(self.pattern, line):
                if not _NUMBER.fullmatch(text := (match[1] or "").strip()):
                    return Bad(f"the meter shows '{text[:20]}'.")
                return float(text.replace(",", ".")) * self.factor
        return None


class Identity(Settings):
    query: str = Field(min_length=1, pattern=_ASCII)
    reply: str = Field(min_length=1)
    """Text that the reply must contain."""


class LineOptions(SerialOptions):
    timeout: PositiveSeconds = Field(2.0, description="longest wait for one reply")
    ending: str = Field("\r", pattern=_ASCII, description="sent after each query")
    identity: Identity | None = Field(None, description="query, and text that its reply must contain")
    channels: dict[str, Reply] = Field(min_length=1, description="query, pattern, unit, factor, example")


class LineInstrument(Driver[LineOptions]):
    """A meter with a text protocol, such as the WTW 340i, described by queries and patterns."""

    Options = LineOptions

    @classmethod
    def channels(cls, options: LineOptions) -> Mapping[str, Channel]:
        return {name: Channel(unit=reply.unit) for name, reply in options.channels.items()}

    async def connect(self) -> None:
        if not (identity := self.options.identity):
            await self.read()  # a port that was just opened may begin in the middle of a line
            return

        def parse(received: bytes) -> str | None:
            return next((line for line in whole_lines(received) if line != identity.query), None)

        reply = await self.link.ask(self._request(identity.query), parse)
        if identity.reply not in reply:
            raise DeviceError(f"this meter answers {reply[:40]!r}, not '{identity.reply}'. Check the port.")

    async def read(self) -> Mapping[str, float | Bad]:
        wanted = {name: self.options.channels[name] for name in self.used or self.options.channels}
        levels: dict[str, float | Bad] = {}
        for query in dict.fromkeys(reply.query for reply in wanted.values()):
            replies = {name: reply for name, reply in wanted.items() if reply.query == query}
            levels |= await self.link.ask(self._request(query), functools.partial(_parse, query, replies))
        return levels

    def _request(self, query: str) -> bytes:
        return f"{query}{self.options.ending}".encode() if query else b""


def _parse(query: str, replies: Mapping[str, Reply], received: bytes) -> dict[str, float | Bad] | None:
    lines = [line for line in whole_lines(received) if line != query and _CLEAN.fullmatch(line)]
    found = {name: level for name, reply in replies.items() if (level := reply.find(lines)) is not None}
    return found if len(found) == len(replies) else None

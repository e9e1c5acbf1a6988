"""`Presence`: what a rig knows of its place on a broker, from one connection to the next."""

import logging
from dataclasses import dataclass, field
from typing import Any, NoReturn

from labctl.control.program import RIG
from labctl.engine.engine import Engine
from labctl.engine.live import Live
from labctl.remote.mqtt.connection import BrokerAddress
from labctl.remote.mqtt.names import Publisher
from labctl.rig.watch import MQTT_OK

log = logging.getLogger(__name__)


class NameTakenError(Exception):
    """Ends a simulation's connection cleanly, so that the broker drops its will."""


@dataclass
class Presence:
    broker: BrokerAddress
    name: str
    me: Publisher
    live: Live
    engine: Engine | None
    """None for a replay, which only publishes."""
    retained: dict[str, str] = field(default_factory=dict)
    problem: str | None = None
    yielded_to: Publisher | None = None

    def tell(self, message: str, **data: Any) -> None:
        if self.engine:
            self.engine.announce(RIG, "mqtt", f"MQTT: {message}", **data)
        else:
            log.warning("MQTT: %s", message)

    def set_problem(self, problem: str | None) -> None:
        if problem != self.problem:
            self.problem = problem
            self.tell(problem or "all is well with the broker again")
            if self.engine:
                self.engine.supply(MQTT_OK, problem is None)

    def yield_to(self, rival: Publisher) -> NoReturn:
        self.yielded_to = rival
        self.tell(
            f"{rival} is online as '{self.name}', so this simulation has left the broker for good. "
            f"Commands to labctl/{self.name}/ no longer come here: start it again with --name"
        )
        raise NameTakenError

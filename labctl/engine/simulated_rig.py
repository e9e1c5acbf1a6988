"""What only a simulated rig has: faults on command, and plants that feel what is done by hand."""

from collections.abc import Callable

from labctl.base.errors import InputError, suggest
from labctl.base.frames import Command
from labctl.base.signals import Event, Quality
from labctl.control.commands import Prepared, only_options
from labctl.control.outputs import safe_values
from labctl.engine.engine import Engine
from labctl.rig.load import Rig
from labctl.simulation.hardware import SimulatedHardware
from labctl.simulation.plant import Plant

_OPERATOR_DELAY_MS = 10_000


def simulated_hardware(rig: Rig, seed: int) -> SimulatedHardware:
    simulated = {plan.setup.apparatus for plan in rig.plants}
    for apparatus in rig.titles.keys() - simulated:
        raise InputError(
            f"{apparatus} cannot be simulated. Add an [apparatus.{apparatus}.plant] table to the rig."
        )
    safe = safe_values(rig.program.outputs)
    return SimulatedHardware(rig.plants, (device.name for device in rig.devices), safe, seed)


def connect_plants(engine: Engine, hardware: SimulatedHardware) -> None:
    plants = hardware.plants
    if engine.resume_point and (before := engine.resume_point.scan):
        values = {name: before.io.reading(name) for name in before.program.signals}
        for plant in plants.values():
            plant.start_from(
                {name: value for name, value in values.items() if not isinstance(value, Quality)}
            )
    for apparatus, plant in plants.items():
        faults = ", ".join(plant.faults())
        engine.dispatcher.add_action(
            f"{apparatus}.fault", f"Inject a fault: {faults}.", _injector(engine, plant, True)
        )
        engine.dispatcher.add_action(
            f"{apparatus}.mend", "End the named fault, or all.", _injector(engine, plant, False)
        )
    engine.live.listeners.append(
        lambda event: plants[event.apparatus].notice(event) if event.apparatus in plants else None
    )


def add_operator(engine: Engine) -> None:
    """Someone who does what each prompt of a recipe asks, and confirms it."""

    def answer(event: Event) -> None:
        if event.kind == "prompt":
            confirm = Command(
                "do", f"{event.apparatus}.confirm", event.data.get("answer"), by="simulated operator"
            )
            engine.dispatcher.schedule(round(event.time_s * 1000) + _OPERATOR_DELAY_MS, confirm, "simulator")

    engine.live.listeners.append(answer)


def _injector(engine: Engine, plant: Plant, active: bool) -> Callable[[Command], Prepared]:
    def prepare(command: Command) -> Prepared:
        only_options(command)
        name = "" if command.value is None else str(command.value)
        if name not in plant.faults() and (name or active):
            raise InputError(f"there is no fault '{name[:60]}'. {suggest(name, plant.faults())}")

        def effect() -> None:
            for fault in [name] if name else plant.faults():
                plant.inject(fault, active)
            message = f"injected the fault {name}" if active else f"mended {name or 'every fault'}"
            engine.announce(command.target.partition(".")[0], "fault", message, fault=name, active=active)

        return Prepared(effect, command.value)

    return prepare

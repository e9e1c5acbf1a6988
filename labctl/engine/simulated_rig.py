"""Running the engine on simulated plants: fault injection, doses by hand, and a simulated operator."""

from collections.abc import Callable

from labctl.base.errors import InputError, suggest
from labctl.base.frames import Command
from labctl.base.signals import Event
from labctl.control import saved_state
from labctl.control.commands import only_options
from labctl.control.output import safe_values
from labctl.control.setting import Prepared
from labctl.engine.engine import Engine
from labctl.rig.load import Rig
from labctl.simulation.hardware import SimulatedHardware
from labctl.simulation.plant import Plant

OPERATOR_DELAY_MS = 10_000
OPERATOR_SOURCE = "simulator"


def simulated_hardware(rig: Rig, seed: int) -> SimulatedHardware:
    simulated = {plan.setup.apparatus for plan in rig.plants}
    if missing := rig.titles.keys() - simulated:
        apparatus = min(missing)
        raise InputError(
            f"{apparatus} cannot be simulated. Add an [apparatus.{apparatus}.plant] table to the rig."
        )
    safe = safe_values(rig.program.outputs)
    return SimulatedHardware(rig.plants, (device.name for device in rig.devices), safe, seed)


def connect_plants(engine: Engine, hardware: SimulatedHardware) -> None:
    plants = hardware.plants
    if engine.resume_point and (handover := engine.resume_point.handover):
        values = saved_state.parse(handover.text, engine.rig.program).values
        for plant in plants.values():
            plant.start_from({name: value for name, value in values.items() if value is not None})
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


def confirmation(prompt: Event) -> Command:
    return Command("do", f"{prompt.apparatus}.confirm", prompt.data.get("answer"), by="simulated operator")


def add_operator(engine: Engine) -> None:
    """Add a simulated operator, who confirms each prompt of a recipe."""

    def answer(event: Event) -> None:
        if event.kind == "prompt":
            due_ms = round(event.time_s * 1000) + OPERATOR_DELAY_MS
            engine.dispatcher.schedule(due_ms, confirmation(event), OPERATOR_SOURCE)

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

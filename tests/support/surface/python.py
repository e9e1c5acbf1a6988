"""What the manual lets a program import. The names here are public, so they must not follow a move."""

import dataclasses
import importlib.metadata
import inspect
import pkgutil
from typing import get_args, get_origin, get_type_hints

NAMES = {
    "labctl": "open_recording InputError __version__",
    "labctl.analysis.aeration": "fit_reaeration aerated_our aerated_response",
    "labctl.analysis.dewatering": "fit_filtration specific_resistance time_to_filter_s Funnel",
    "labctl.analysis.dose_response": "inhibition_percent ec50_by_interpolation fit_log_logistic",
    "labctl.analysis.estimate": "Estimate",
    "labctl.analysis.falls": "fit_log",
    "labctl.analysis.intervals": "pool NoFigureError",
    "labctl.analysis.kinetics": "heterotrophic_yield half_saturation readily_biodegradable_cod "
    "fit_exponential decay_rate death_regeneration fit_growth nitrification_rate at_20",
    "labctl.analysis.our": "fit_fall OurPoint Rejection",
    "labctl.analysis.pulse": "find_pulse respond",
    "labctl.analysis.uptake": "uptake_by_balance uptake_by_points",
    "labctl.devices.driver": "Bad Channel DeviceError NoReply Driver DeviceOptions SerialOptions "
    "WatchdogOptions",
    "labctl.devices.emulator": "Emulator TextEmulator",
    "labctl.devices.options": "TcpPort",
    "labctl.results.membrane_flux_step": "flux_step",
    "labctl.results.membrane_fouling": "fouling",
    "labctl.results.membrane_log": "MembraneColumns",
    "labctl.results.source": "open_source",
    "labctl.tables.options": "TableOptions",
    "labctl.testing": "transcript check_contract",
}
_RESULT = "estimates as_text"
_POINT = "time_s start_s end_s our stderr rms n reason"
# The documented members of a class, or of what a function returns.
MEMBERS = {
    "Driver": "channels check_use connect read write pulse compensate arm_watchdog feed_watchdog close",
    "DeviceOptions": "endpoint",
    "SerialOptions": "endpoint",
    "Emulator": "receive",
    "TextEmulator": "answer",
    "open_recording": "frame events units __enter__ __exit__",
    "fit_fall": _POINT,
    "fit_log": _POINT,
    "flux_step": _RESULT,
    "fouling": _RESULT,
}
_ESTIMATE = "value low high"


def names(config, folder):
    found = {}
    for module, listed in NAMES.items():
        for name in listed.split():
            try:
                found[name] = pkgutil.resolve_name(f"{module}:{name}")
            except (ImportError, AttributeError):
                continue
            yield from _describe(f"{module}.{name}", found[name], MEMBERS.get(name, ""))
    errors = {name: each for name, each in found.items() if name.endswith(("Error", "NoReply"))}
    for name, error in errors.items():
        bases = [base for base in errors if base != name and issubclass(error, errors[base])]
        yield from (f"{name}: is caught as {base}" for base in bases)
    if {"Driver", "Emulator"} <= found.keys():
        yield from _handed_to_plugins(found["Driver"], found["Emulator"])


def entry_points(config, folder):
    for point in importlib.metadata.distribution("labctl").entry_points:
        assert point.load()
        yield f"{point.group}: {point.name}"


def _describe(owner, thing, members):
    yield owner
    if inspect.isfunction(thing):
        yield from _call(owner, thing)
        yield from _returned(f"{owner}()", get_type_hints(thing).get("return"), members)
    elif dataclasses.is_dataclass(thing):
        yield from _call(owner, thing)
    elif inspect.isclass(thing):
        yield from _members(owner, thing, members)
        yield from (f"{owner}: {name} is required" for name in getattr(thing, "__abstractmethods__", ()))


def _call(owner, function):
    owner = f"{owner}()"
    yield f"{owner}: is {'awaited' if inspect.iscoroutinefunction(function) else 'called'}"
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for position, each in enumerate(parameters, 1):
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"{owner}: {each.name} is argument {position}"
        if each.kind in (each.KEYWORD_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"{owner}: {each.name} is a keyword"
        if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"{owner}: {each.name} is required"


def _fields(kind):
    return get_type_hints(kind) if dataclasses.is_dataclass(kind) else {}


def _members(owner, kind, members):
    for name in members.split():
        if name in _fields(kind) or hasattr(kind, name):
            yield f"{owner}: .{name}"
        if inspect.isroutine(method := getattr(kind, name, None)) and not name.startswith("__"):
            yield from _call(f"{owner}.{name}", method)


def _returned(owner, hint, members):
    """By the annotation, since the classes themselves have no public name."""
    for position, inner in enumerate(get_args(hint)):
        path = {tuple: f"[{position}]", list: "[]"}.get(get_origin(hint), "")
        yield from _returned(owner + path, inner, members)
    if inspect.isclass(hint) and hint.__module__.startswith("labctl"):
        yield from _members(owner, hint, members or _ESTIMATE)
        # "An Estimate, or a fit that holds some."
        for name, inner in _fields(hint).items():
            if dataclasses.is_dataclass(inner):
                yield from _members(f"{owner}.{name}", inner, _ESTIMATE)


def _handed_to_plugins(driver, emulator):
    link = get_type_hints(driver.__init__)["link"]
    yield from _members("Driver.link", link, "ask_line ask tell unasked call")
    water = get_type_hints(driver.compensate)["water"]
    yield from _members("Driver.compensate(water)", water, "temperature_c pressure_kpa salinity_g_kg")
    terminals = get_type_hints(emulator.__init__)["terminals"]
    yield from _members("Emulator.terminals", terminals, "set pulse")
    # These exist only on an instance. The example plug-in's own tests use `terminals.levels`.
    bare = type("Bare", (driver,), dict.fromkeys(driver.__abstractmethods__))(None, {}, None)
    yield from (f"Driver: self.{name}" for name in ("options", "used", "link") if hasattr(bare, name))

"""A model on its way to becoming a run, held as the options that `ccmtui run` would take."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import pi
from typing import Any

from ccmengine.core.errors import InputError
from ccmengine.core.settings import Resources, Settings, Sweep
from ccmengine.inputs import apply_options, preset_names
from ccmengine.measurements import all_quantities
from ccmengine.model import (
    CARTESIAN,
    LABORATORY,
    PATH_OPTIONS,
    RLU,
    ROTATING,
    Job,
    Model,
    read_count,
    read_number,
    typed_corners,
)
from ccmengine.runs import MAX_THREADS, Run, default_resources, start_run, with_state
from ccmengine.states import StateSearch, search_point, with_candidates, without_state

SPIN = "spin"
NO_SWEEP = ""
OWN, FOUND = "own", "found"  # where the model state comes from
_RESOURCES = ("threads", "max_memory", "scratch", "scheduler")


def number_text(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def orders_text(orders: tuple[int, ...]) -> str:
    evenly = len(orders) > 3 and orders == tuple(range(orders[0], orders[-1] + 1, 2))
    return f"{orders[0]}..{orders[-1]}" if evenly else ",".join(map(str, orders))


def schemes_text(labels: Sequence[str]) -> str:
    return f"{labels[0]}..{labels[-1]}" if len(labels) > 1 else "".join(labels)


def sweep_text(sweep: Sweep) -> str:
    return f"{sweep.parameter}={':'.join(map(number_text, (sweep.start, sweep.stop, sweep.step)))}"


def path_text(settings: Settings, dimension: int) -> str:
    """As `--path` takes it. Empty for the usual path."""
    corners = typed_corners(settings.spectrum)
    axes = 3 if any(any(corner[dimension:]) for corner in corners) else dimension
    return "; ".join(",".join(map(_component_text, corner[:axes])) for corner in corners)


def path_fields(job: Job) -> dict[str, str]:
    """The options for the momenta of a spectrum, as they stand in a job."""
    spectrum = job.settings.spectrum
    return {
        "path": path_text(job.settings, job.model.dimension),
        "path_points": str(spectrum.points or ""),
        "path_units": RLU if spectrum.cell else CARTESIAN,
        "frame": LABORATORY if spectrum.in_laboratory else ROTATING,
        "powder": number_text(spectrum.powder) if spectrum.powder else "",
    }


def _component_text(value: float) -> str:
    return {pi: "pi", -pi: "-pi", pi / 2: "pi/2", 2 * pi: "2*pi"}.get(value, number_text(value))


def correlation_fields() -> dict[str, str]:
    """The label of each measurement that counts shells, by its word."""
    return {kind.name: kind.by_distance[0] for kind in all_quantities() if kind.by_distance}


def without_key(error: InputError) -> str:
    """The message less the name of the option, which a label beside it already gives."""
    message = str(error)
    for prefix in (f"--{error.key}: ", f"{error.key}: ", f"{error.key} ".replace("_", "-")):
        message = message.removeprefix(prefix)
    return message


@dataclass(frozen=True)
class Setup:
    """`source` is a preset's name or an absolute path. `spin` and `parameters` hold only what was changed."""

    source: str
    original: Job
    spin: str | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def job(self) -> Job:
        return apply_options(self.original, spin=self.spin, set=self.parameters)

    @cached_property
    def drawn(self) -> Model:
        """With its own model state, or else the lowest classical one."""
        job = self.job
        return (
            job.model
            if job.model.has_state
            else StateSearch(job, only_symmetric=True).at(search_point(job))[0][0].model
        )

    @property
    def given(self) -> dict[str, float]:
        """The parameters that the user sets, and the solver does not."""
        model = self.job.model
        return {name: value for name, value in model.parameters.items() if name not in model.optimise}

    @property
    def original_spins(self) -> str:
        return ",".join(dict.fromkeys(str(site.spin) for site in self.original.model.sites))

    @property
    def suggested_sweep(self) -> Sweep | None:
        """None if the user typed a value for the parameter, as a sweep would ignore it."""
        sweep = self.job.settings.sweep or self.original.model.usual_sweep
        return None if sweep is None or sweep.parameter in self.parameters else sweep

    def edited(self, spin: str, texts: Mapping[str, str]) -> tuple["Setup", dict[str, str], str]:
        """This model as typed, the mistakes by parameter, and the mistake in the spins, if any."""
        changed, errors, spin_error = {}, {}, ""
        for name, text in texts.items():
            try:
                value = read_number(text, "value")
            except InputError as error:
                errors[name] = without_key(error)
            else:
                if value != self.original.model.parameters[name]:
                    changed[name] = value
        try:
            respun = apply_options(self.original, spin=spin).model.two_s != self.original.model.two_s
        except InputError as error:
            respun, spin_error = False, without_key(error)
        setup = Setup(self.source, self.original, spin if respun else None, changed)
        try:
            setup.job  # noqa: B018
        except InputError as error:  # an expression may be undefined at these values
            suspects = [name for name in changed if changed[name] != self.parameters.get(name)] or list(
                changed
            )
            return self, errors | dict.fromkeys(suspects, str(error)), spin_error if suspects else str(error)
        return setup, errors, spin_error


@dataclass(frozen=True)
class Request:
    """A run that is ready to start, and the command that does the same. A small one needs no estimate first."""

    job: Job
    resources: Resources
    out: str | None
    command: str
    is_small: bool

    def start(self) -> Run:
        """A model without a state gets a phase diagram if it has a sweep, and else the best state."""
        is_diagram = not self.job.model.has_state and self.job.settings.sweep
        job = with_candidates(self.job) if is_diagram else with_state(self.job, self.resources)
        return start_run(job, self.resources, self.out)


def read_resources(values: Mapping[str, str]) -> Resources:
    """From the fields of the resources, of which any may be blank."""
    return default_resources(
        threads=read_count(values["threads"], "threads", limit=MAX_THREADS) if values["threads"] else None,
        max_memory=values["max_memory"] or None,
        scheduler=values["scheduler"] or None,
        scratch=values["scratch"] or None,
    )


def make_request(setup: Setup, values: Mapping[str, str]) -> tuple[Request | None, dict[str, str]]:
    """The request that the fields of the truncation form describe, or else the mistakes by field."""
    errors: dict[str, str] = {}

    def check(key: str, **options: Any) -> None:
        try:
            apply_options(setup.original, **options)
        except InputError as error:
            errors[key] = without_key(error)

    options = _options(setup, values)
    check("orders", orders=options["orders"])
    check("flips", scheme=options["scheme"], flips=options["flips"])
    for kind in correlation_fields():
        check(kind, measure=",".join(_shells(values, kind)))
    if values["sweep"] != NO_SWEEP:
        ends = {key: message for key in ("start", "stop", "step") if (message := _not_a_number(values[key]))}
        errors |= ends
        if not ends:
            check("step", sweep=options["sweep"], scan="")
        if not ends and "step" not in errors:
            check("scan", sweep=options["sweep"], scan=options["scan"])
    check("path", path=options["path"], path_units=options["path_units"])
    check("powder", powder=options["powder"])
    check("path_points", path_points=options["path_points"])
    blank = dict.fromkeys(_RESOURCES, "")
    for key in blank:
        try:
            read_resources(blank | {key: values[key]})
        except InputError as error:
            errors[key] = without_key(error)
    if errors:
        return None, errors
    try:
        job, resources = apply_options(setup.original, **options), read_resources(values)
        job = without_state(job) if values["state"] == FOUND else job
    except InputError as error:  # fields that are each sound may not go together
        return None, {
            "more" if error.key == "measure" or values["sweep"] == NO_SWEEP else "sweep": without_key(error)
        }
    small = _within_preset(setup, job) and not values["max_memory"]
    return Request(job, resources, values["out"] or None, _command(setup, options, job, values), small), {}


def _within_preset(setup: Setup, job: Job) -> bool:
    """Whether the job asks for no larger clusters than a preset does by default."""
    own, asked = setup.original.settings, job.settings
    alike = (own.scheme, own.flips, own.symmetry) == (asked.scheme, asked.flips, asked.symmetry)
    return (
        setup.source in preset_names()
        and not setup.spin
        and alike
        and job.model.has_state
        and asked.orders[-1] <= own.orders[-1]
    )


def _not_a_number(text: str) -> str:
    try:
        read_number(text, "value")
    except InputError as error:
        return without_key(error)
    return ""


def _shells(values: Mapping[str, str], kind: str) -> list[str]:
    return [] if values[kind] in ("", "0") else [f"{kind}:{values[kind]}"]


def _options(setup: Setup, values: Mapping[str, str]) -> dict[str, Any]:
    swept = values["sweep"]
    measure = ["gap"] * (values["gap"] == "yes")
    measure += [word for kind in correlation_fields() for word in _shells(values, kind)]
    measure += filter(None, [values["more"]])
    scan = swept and values["scan"]
    varied = swept, scan.partition("=")[0].strip()
    has_spectrum = "spectrum" in values["more"].split(",")
    return {
        "spin": setup.spin,
        "set": {name: value for name, value in setup.parameters.items() if name not in varied},
        "scheme": values["scheme"],
        "flips": values["flips"] if values["scheme"] == "sub" else "",
        "orders": values["orders"],
        "sweep": swept and f"{swept}={values['start']}:{values['stop']}:{values['step']}",
        "scan": scan,
        "measure": ",".join(measure),
        **{key: values.get(key) if has_spectrum else None for key in PATH_OPTIONS},
        **({"path": ""} if has_spectrum and values.get("powder") else {}),
        "symmetry": values["symmetry"] == "yes" and (setup.original.settings.symmetry or True),
    }


def _command(setup: Setup, options: Mapping[str, Any], job: Job, values: Mapping[str, str]) -> str:
    settings, in_file = job.settings, setup.original.settings
    is_diagram = not job.model.has_state and settings.sweep
    words = ["ccmtui", "phases" if is_diagram else "run", setup.source]
    if setup.original.model.has_state and not (job.model.has_state or is_diagram):
        words += ["--state", "auto"]
    if setup.spin:
        words += ["--spin", setup.spin]
    for name, value in options["set"].items():
        words += ["--set", f"{name}={number_text(value)}"]
    words += ["--scheme", settings.scheme, "--orders", orders_text(settings.orders)]
    if settings.scheme == "sub" and settings.flips != in_file.flips:
        words += ["--flips", str(settings.flips or "none")]
    if settings.sweep != in_file.sweep:
        words += ["--sweep", sweep_text(settings.sweep) if settings.sweep else "none"]
    if settings.scan != in_file.scan:
        words += ["--scan", sweep_text(settings.scan) if settings.scan else "none"]
    if settings.measure != in_file.measure:
        words += ["--measure", options["measure"] or "none"]
    in_file_path, path = path_fields(setup.original), path_fields(job)
    for key in (key for key in PATH_OPTIONS if path[key] != in_file_path[key]):
        path[key] = options[key] or path[key]  # as typed, if it was
        words += [f"--{key.replace('_', '-')}", path[key] or "none" * (key != "path_points")]
    if settings.symmetry != in_file.symmetry:
        words.append("--symmetry" if settings.symmetry else "--no-symmetry")
    for key in (*_RESOURCES, "out"):
        if values[key]:
            words += [f"--{key.replace('_', '-')}", values[key]]
    return shlex.join(words)

"""The calibration's models, and the values of each order, which calibration_series.json keeps."""

import json
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ccmengine.analysis.references import references_at
from ccmengine.core.doubts import stored_doubts
from ccmengine.core.records import COMPONENTS, Mode, Point
from ccmengine.inputs.job_files import job_from_table, load_job
from ccmengine.inputs.options import apply_options
from ccmengine.model.model import Job
from ccmengine.writers.report import parameters_text

MODELS = Path(__file__).with_name("calibration_models.toml")
SERIES = Path(__file__).with_name("calibration_series.json")
_EXACT_ERROR = 1e-12
_MODE_FIELDS = ("step", "band", "energy", "imaginary", "one_flip_share", "weight", *COMPONENTS, "intensity")


@dataclass(frozen=True)
class Case:
    """One run of a model. `known` maps a column to its limit and the error of that.

    `bands` has the step, band, energy and error of some modes. If `is_own_truth`, the highest order gives them all.
    """

    model: str
    label: str
    job: Job
    known: Mapping[str, tuple[float, float]]
    held_out: bool
    bands: Sequence[tuple[int, int, float, float]] = ()
    is_own_truth: bool = False

    @property
    def title(self) -> str:
        return ", ".join(filter(None, (self.model, parameters_text(self.job.model.parameters))))


def cases() -> Iterator[Case]:
    tables: dict[str, Any] = {}
    for entry in tomllib.loads(MODELS.read_text())["case"]:
        name = entry["name"]
        table = tables[name] = entry.get("model") or tables.get(name)
        base = load_job(entry["preset"]) if "preset" in entry else job_from_table({"name": name, **table})
        for value in entry.get("values", [None]):
            options = entry["options"] | ({} if value is None else {"set": f"{entry['parameter']}={value:g}"})
            job = apply_options(base, sweep="none", **options)
            title = " ".join(filter(None, (entry.get("preset", name), entry.get("variant"))))
            label = " ".join([title, *(f"--{key} {x}" for key, x in options.items())])
            known, bands = (
                entry.get("known") or ({} if "bands" in entry else _exact(job)),
                entry.get("bands", []),
            )
            is_own = bands == "highest order"
            yield Case(name, label, job, known, entry.get("held_out", False), [] if is_own else bands, is_own)


def _exact(job: Job) -> dict[str, tuple[float, float]]:
    values = references_at(job.model, job.model.parameters)[0].values
    return {name: (values[name], _EXACT_ERROR) for name in ("energy_per_site", "m", "gap")}


def solve(job: Job) -> list[Point]:
    from ccmengine.core.events import MemoryJournal
    from ccmengine.node.resources import default_resources
    from ccmengine.runs.workers.solver_calls import calculate

    journal = MemoryJournal()
    calculate(job, default_resources(), journal)
    return sorted(journal.points, key=lambda point: point.order)


def solved_cases() -> Iterator[tuple[Case, list[Point]]]:
    """Each case with its points. One that the file lacks is solved and added to it."""
    stored = json.loads(SERIES.read_text()) if SERIES.exists() else {}
    for case in cases():
        if case.label not in stored:
            stored[case.label] = [_record(point, case) for point in solve(case.job)]
            lines = (f"{json.dumps(label)}: {json.dumps(records)}" for label, records in stored.items())
            SERIES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        yield case, [_point(record, case.job) for record in stored[case.label]]


def _record(point: Point, case: Case) -> dict[str, Any]:
    kept = {"energy_per_site", "m", "excited", *case.known, *case.job.model.optimise}
    values = {name: float(f"{x:.13g}") for name, x in point.values.items() if name in kept}
    remarks = {"doubt": " ".join(point.doubts)} if point.doubts else {}
    if point.modes:
        remarks["modes"] = [[float(f"{getattr(x, name):.8g}") for name in _MODE_FIELDS] for x in point.modes]
    return {"order": point.order, "n_f": point.n_f, "status": point.status, "values": values, **remarks}


def _point(record: Mapping[str, Any], job: Job) -> Point:
    label = job.settings.truncation(record["order"]).label
    fields = dict(record)
    doubts = stored_doubts(fields.pop("doubt", ""))
    modes = (dict(zip(_MODE_FIELDS, row, strict=True)) for row in fields.pop("modes", []))
    fields["modes"] = tuple(
        Mode((0, 0, 0), **x | {"step": int(x["step"]), "band": int(x["band"])}) for x in modes
    )
    return Point(label, parameters=job.model.parameters, doubts=doubts, **fields)

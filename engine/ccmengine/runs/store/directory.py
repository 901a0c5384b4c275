"""Reading a run directory, live or finished, from any node. docs/formats.md gives the format."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from ccmengine.core.errors import InputError
from ccmengine.core.records import ClusterTable, CriticalPoint, Point
from ccmengine.inputs import load_job, migrated_point
from ccmengine.model import Job
from ccmengine.runs.store.array_files import read_clusters
from ccmengine.runs.store.attempts import latest_attempt
from ccmengine.runs.store.event_log import DAMAGED, LoggedEvent, read_events
from ccmengine.runs.store.files import read_json
from ccmengine.runs.store.result_log import in_order, points_left, read_results
from ccmengine.runs.store.status import Status

FORMAT = 1
MARKER = "run.json"
INPUT = "input.toml"
RESULTS = "results.jsonl"
EVENTS = "events.jsonl"
FOLDERS = ("checkpoints", "clusters", "scratch", "attempts")


@dataclass(frozen=True)
class Run:
    """Every method reads the disk afresh."""

    path: Path  # absolute
    id: str
    created: float = 0.0  # seconds since the epoch
    version: str = ""  # of the program that made the run

    @classmethod
    def open(cls, path: Path) -> "Run":
        marker = read_json(path / MARKER)
        if marker is None or type(marker.get("format")) is not int:
            raise InputError(f"{path} is not a run directory: its {MARKER} is missing or damaged")
        if marker["format"] > FORMAT:
            raise InputError(
                f"{path} has format {marker['format']}, and this version reads up to {FORMAT}: upgrade ccmtui"
            )
        created = 0.0
        with suppress(KeyError, TypeError, ValueError):
            created = datetime.fromisoformat(marker["created"]).timestamp()
        name = path.resolve().name if path.name in ("", "..") else path.name
        return cls(path.resolve(), name, created, str(marker.get("version", "")))

    def job(self) -> Job:
        return load_job(self.path / INPUT, of_run=True)

    def status(self) -> Status:
        return latest_attempt(self.path).status()

    def log(self) -> str:
        """The end of what the latest worker printed, such as a crash's traceback."""
        return latest_attempt(self.path).log()

    def events(self, offset: int = 0) -> tuple[list[LoggedEvent], int]:
        """Events from `offset` on, and the offset for the next call."""
        return read_events(self.path / EVENTS, offset)

    def points(self) -> tuple[Point, ...]:
        """By order, then along the scan and the sweep."""
        return self.records(self.job())[0]

    def critical_points(self) -> tuple[CriticalPoint, ...]:
        return self.records(self.job())[1]

    def stamp(self) -> tuple[tuple[int, int], ...]:
        """A cheap value that changes whenever the job, the results or the cluster tables do."""
        stamps = []
        for name in (INPUT, RESULTS, "clusters"):
            with suppress(OSError):
                stat = (self.path / name).stat()
                stamps.append((stat.st_mtime_ns, stat.st_size))
        return tuple(stamps)

    def cluster_orders(self) -> tuple[int, ...]:
        names = [path.stem for path in (self.path / "clusters").glob("*.npz")]
        return tuple(sorted(int(name) for name in names if name.isdecimal()))

    def clusters(self, order: int) -> ClusterTable | None:
        return read_clusters(self.path / "clusters" / f"{order}.npz")

    def damage(self) -> list[str]:
        """A line for each kind of damage to the logs, saying what it means."""
        running = self.status().state == "running"
        log = read_results(self.path / RESULTS)
        lines = log.damaged_lines[:-1] if running and not log.ends_cleanly else log.damaged_lines
        found = [describe_damage(lines, "resume computes what is missing")] if lines else []
        events, offset = self.events()
        torn = not running and read_events(self.path / EVENTS, offset, to_the_end=True)[0]
        if torn or any(logged.event is DAMAGED for logged in events):
            found.append(DAMAGED.text)
        return found

    def records(self, job: Job) -> tuple[tuple[Point, ...], tuple[CriticalPoint, ...]]:
        entries = read_results(self.path / RESULTS).entries
        points, folds = in_order((entry.result for entry in entries.values()), job)
        return tuple(migrated_point(point, job.model, self.version) for point in points), folds

    def info(self) -> dict[str, Any]:
        """Plain values for the [run] table of an export."""
        status = self.status()
        run_info = {
            "id": self.id,
            "state": status.state,
            "host": status.host,
            "created": timestamp(self.created),
            "ended": status.ended and timestamp(status.ended),
            "created_by_version": self.version,
            "threads": status.threads,
        }
        return {name: value for name, value in run_info.items() if value}


def describe_damage(lines: tuple[int, ...], remedy: str) -> str:
    where = f"Line {lines[0]} of {RESULTS} is" if len(lines) == 1 else f"{len(lines)} lines of {RESULTS} are"
    return f"{where} damaged; the other results are kept, and {remedy}."


def timestamp(seconds: float, timespec: str = "seconds") -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec=timespec)


def summarise(run: Run) -> dict[str, Any]:
    """Never raises: a run whose input cannot be read still has a state."""
    status = run.status()
    summary = {
        "id": run.id,
        "path": str(run.path),
        **vars(status),
        "created": timestamp(run.created),
        "started": status.started and timestamp(status.started),
        "ended": status.ended and timestamp(status.ended),
        "model": None,
        "orders": [],
        "schemes": [],
        "points_done": 0,
        "points_total": None,
    }
    try:
        job, log = run.job(), read_results(run.path / RESULTS)
    except InputError as error:
        return summary | {"cause": str(error)}
    settings = job.settings
    total = sum(job.point_counts.values())
    return summary | {
        "model": job.model.name,
        "orders": list(settings.orders),
        "schemes": [settings.truncation(order).label for order in settings.orders],
        "points_done": total - sum(points_left(job, log).values()),
        "points_total": total,
    }

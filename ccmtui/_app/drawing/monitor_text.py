"""The words and bars of the monitor."""

import time
from collections import defaultdict
from collections.abc import Mapping

from rich.text import Text

from ccmengine.events import Message, Phase
from ccmengine.records import CriticalPoint, Point
from ccmengine.runs import command_for
from ccmengine.units import duration_text, size_text
from ccmtui._app.state.draft import point_count
from ccmtui._app.state.following import RunView
from ccmtui._app.state.progress import MILESTONES
from ccmtui._app.text import bar, fit, plain, spread, state_badge
from ccmtui._app.theme import ACCENT, BAD, GOOD, KEY, MUTED, WARNING

_PHASES = ("compile", "enumerate", "build", "newton", "bra", "measure")
_LEVEL_STYLES = {"warning": WARNING, "error": BAD}


def headline(view: RunView, width: int) -> list[Text]:
    status = view.status
    facts = []
    if status.started:
        minutes, seconds = divmod(max(0, int((status.ended or time.time()) - status.started)), 60)
        facts.append(f"{minutes // 60}:{minutes % 60:02}:{seconds:02}")
    if status.memory and status.state in ("running", "lost"):
        limit = f" of {size_text(status.max_memory)}" if status.max_memory else ""
        facts.append(f"memory {size_text(status.memory)}{limit}")
    if status.threads:
        facts.append(f"{status.threads} thread{'s' * (status.threads > 1)}")
    if status.host and width > 110:
        facts.append(f"process {status.pid} on {status.host}")
    name = Text("  ").join([state_badge(status.state), plain(view.run.id, "bold")])
    lines = [spread(name, plain(" · ".join(facts), MUTED), width)]
    return [*lines, *_phase_lines(view, width)] if view.is_running else lines


def _phase_lines(view: RunView, width: int) -> list[Text]:
    progress, phase = view.progress, view.progress.phase
    if phase is None:
        return [plain("Starting the worker…", MUTED), Text()]
    steps = Text()
    for name in _PHASES:
        if name == phase.name or name not in ("compile", "measure"):
            label = name.title() if name == "newton" else name
            steps += plain(f" {label} ", f"{KEY} reverse" if name == phase.name else MUTED)
    fraction, seconds = progress.completion()
    spent = time.time() - progress.phase_began[0]
    left = "" if seconds is None else f"{duration_text(max(seconds, 1))} left"
    if fraction is None and spent >= 2:
        left = f"{duration_text(spent)} so far"
    tail = plain(f" {'' if fraction is None else f'{fraction:.0%}':>4} {left:>14}")
    meter = bar(fraction or 0, max(4, width - steps.cell_len - tail.cell_len - 1))
    details = [] if phase.name == "compile" else [view.results.label(phase.order)]
    if phase.name == "newton" and progress.steps and (step := progress.steps[-1]).order == phase.order:
        details += [step.where, f"step {step.step}, residual {step.residual:.1e}"]
    else:
        details.append(phase.detail)
    if progress.inner:
        details.append(f"inner {progress.inner[-1].iteration}")
    return [Text.assemble(steps, " ", meter, tail), plain(" " + " · ".join(filter(None, details)))]


def ending(view: RunView) -> Text:
    """Why the run is not going, and what to do about it."""
    status = view.status
    lines = [plain(f"! {line}", WARNING) for line in view.damage]
    if status.cause:
        style = WARNING if status.state in ("stopped", "finished") else BAD
        lines.append(plain(f"{status.cause[0].upper()}{status.cause[1:]}", style))
    if status.state == "finished":
        lines.append(
            Text.assemble("Press ", ("enter", KEY), " for the results, or ", ("x", KEY), " to extend.")
        )
    elif not view.is_running:
        command = plain(command_for("resume", view.run), "bold")
        lines.append(
            Text.assemble("Its results are kept. Press ", ("r", KEY), " to resume, or run: ", command)
        )
    return Text("\n").join(lines)


def workers(view: RunView) -> Text:
    memory = {name: size for name, size in view.progress.workers.items() if isinstance(size, int | float)}
    if not memory or not view.is_running:
        return Text()
    count = f"{len(memory)} Dask worker{'s' * (len(memory) > 1)}, {size_text(sum(memory.values()))}: "
    each = (
        plain(f"{name.rpartition('://')[2]} ", MUTED) + plain(size_text(size))
        for name, size in sorted(memory.items(), key=lambda item: -item[1])
    )
    return plain(count, "bold") + Text(", ").join(each)


def fold_text(fold: CriticalPoint) -> str:
    return f"{fold.scheme} folds at {fold.parameter} = {fold.value:.5f}"


def folds(view: RunView) -> Text:
    latest = view.results.critical_points[-2:]
    return plain(f"□ {'; '.join(map(fold_text, reversed(latest)))}" if latest else "", "bold magenta")


def order_lines(view: RunView, expected: Mapping[int, float], width: int, height: int) -> list[Text]:
    """A bar per order. If they do not all fit, those around the one being solved."""
    results = view.results
    total = point_count(results.job.settings.sweep)
    solved: dict[int, list[Point]] = defaultdict(list)
    for point in results.points:
        solved[point.order].append(point)
    orders = results.orders
    active = next((order for order in orders if len(solved[order]) < total), orders[-1])
    first = max(0, min(orders.index(active) - height // 2, len(orders) - height))
    label_width, count_width = len(results.label(orders[-1])), 2 * len(str(total)) + 1
    lines = []
    for order in orders[first : first + height]:
        points, live = solved[order], view.is_running and order == active
        done = len(points) >= total
        note = _order_note(points, total, expected.get(order) if view.is_running else None, live)
        count = f" {f'{len(points)}/{total}':>{count_width}} "
        meter = bar(
            len(points) / total, max(3, width - label_width - len(count) - 11), GOOD if done else ACCENT
        )
        label = fit(plain(results.label(order), "bold" if live else ""), label_width)
        lines.append(Text.assemble(label, " ", meter, count, fit(note, 10, right=True)))
    return lines


def _order_note(points: list[Point], total: int, expected: float | None, live: bool) -> Text:
    if failed := sum(point.status == "failed" for point in points):
        return plain(f"{failed} failed", BAD)
    if len(points) >= total:
        folded = any(point.status == "terminated" for point in points)
        return plain("□ fold" if folded else duration_text(sum(point.seconds for point in points)), MUTED)
    # The first point is a cold solve, and says little of the rest.
    if live and (recent := points[1:][-5:]):
        expected = sum(point.seconds for point in recent) / len(recent) * (total - len(points))
    return plain("" if expected is None else f"~{duration_text(max(expected, 1))}", MUTED)


def log_lines(view: RunView, *, timed: bool = True, last: int = 0) -> list[Text]:
    lines = []
    for logged in view.progress.log[-last:]:
        event, clock = logged.event, timed and 0 < logged.time < 1e11
        line = plain(time.strftime("%H:%M:%S ", time.localtime(logged.time)) if clock else "", MUTED)
        if isinstance(event, Message):
            mark = "! " if event.level in _LEVEL_STYLES else ""
            line += plain(mark + event.text, _LEVEL_STYLES.get(event.level, ""))
        elif isinstance(event, Phase):
            label = "" if event.name == "compile" else f"{view.results.label(event.order)}: "
            line += plain(label + MILESTONES[event.name], MUTED)
        lines.append(line)
    return lines

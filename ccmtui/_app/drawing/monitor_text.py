"""The words and bars of the monitor."""

import time
from collections.abc import Mapping

from rich.text import Text

from ccmengine.analysis import Results, fixed
from ccmengine.core.events import Message, Phase
from ccmengine.core.records import CriticalPoint
from ccmengine.core.text import duration_text, size_text
from ccmengine.runs import MILESTONES, command_for
from ccmtui._app.state.follower import RunView
from ccmtui._app.state.forecast import Forecast, Tally, forecast
from ccmtui._app.text import bar, fit, plain, spread, state_badge
from ccmtui._app.theme import ACCENT, BAD, GOOD, KEY, MUTED, WARNING

_PHASES = ("compile", "enumerate", "build", "newton", "bra", "measure")
_LEVEL_STYLES = {"warning": WARNING, "error": BAD}
_LONG_SECONDS = 120  # from here on, the time of day is worth saying
_WEEK = 7 * 86_400
_TAIL = 31  # columns, so that the bar keeps its length as the words change


def outlook(view: RunView, expected: Mapping[int, float]) -> Forecast:
    waited = max(0.0, time.time() - view.last_result)
    return forecast(view.tallies, _counts(view), expected, waited)


def _counts(view: RunView) -> dict[int, int]:
    job = view.results.job
    return dict.fromkeys(view.results.orders, job.settings.points_per_order) | job.point_counts


def headline(view: RunView, ahead: Forecast, width: int) -> list[Text]:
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
    return [*lines, _whole_line(view, ahead, width), *_phase_lines(view, width)] if view.is_running else lines


def _whole_line(view: RunView, ahead: Forecast, width: int) -> Text:
    """How far the whole run has come, by time, and when it will end."""
    label = plain(" Whole run  ", "bold")
    if ahead.fraction is None:
        order = next(order for order, seconds in ahead.left.items() if seconds is None)
        why = "is past its estimate" if ahead.overdue else "has no estimate yet"
        least = f"; the rest need {duration_text(ahead.known)}" * (ahead.known >= 1)
        return label + plain(f"End unknown: {view.results.label(order)} {why}{least}", MUTED)
    words = f"about {duration_text(max(ahead.known, 1))} left"
    if _LONG_SECONDS < ahead.known < _WEEK:
        clock = "%H:%M" if ahead.known < _WEEK / 14 else "%a %H:%M"
        words += f", until {time.strftime(clock, time.localtime(time.time() + ahead.known))}"
    tail = plain(f" {min(ahead.fraction, 0.99):>4.0%} {words:>{_TAIL}}")
    return label + bar(ahead.fraction, max(4, width - label.cell_len - tail.cell_len), GOOD) + tail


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
    details += progress.details()
    return [Text.assemble(steps, " ", meter, tail), plain(" " + " · ".join(details))]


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


def caution(view: RunView, width: int) -> list[Text]:
    """The first warning about the model, on one line. The log has them all in full."""
    more = len(view.warnings) - 1
    hint = Text.assemble(("l", KEY), f" all {more + 1}" if more else " read")
    return [spread(plain(f"! {warning}", WARNING), hint, width) for warning in view.warnings[:1]]


def fold_text(fold: CriticalPoint, results: Results) -> str:
    place = f"{fold.parameter} = {fixed(fold.value, 5, results.scale(fold.parameter))}"
    return f"{fold.scheme} folds at {place}" + (
        f", {results.scanned} = {fold.scanned:g}" if results.scanned else ""
    )


def folds(view: RunView) -> Text:
    latest = [fold_text(fold, view.results) for fold in view.results.critical_points[-2:]]
    return plain(f"□ {'; '.join(reversed(latest))}" if latest else "", "bold magenta")


def order_lines(view: RunView, ahead: Forecast, width: int, height: int) -> list[Text]:
    """A bar per order. If they do not all fit, those around the one being solved."""
    results, tallies = view.results, view.tallies
    totals = _counts(view)
    active = next((own for own in tallies if own.done < totals[own.order]), tallies[-1])
    first = max(0, min(tallies.index(active) - height // 2, len(tallies) - height))
    label_width, count_width = len(results.label(tallies[-1].order)), 2 * len(str(max(totals.values()))) + 1
    lines = []
    for own in tallies[first : first + height]:
        total = totals[own.order]
        note = _order_note(own, total, ahead.left.get(own.order) if view.is_running else None)
        count = f" {f'{own.done}/{total}':>{count_width}} "
        room = max(3, width - label_width - len(count) - 11)
        meter = bar(own.done / total, room, GOOD if own.done >= total else ACCENT)
        label = plain(results.label(own.order), "bold" if view.is_running and own is active else "")
        lines.append(Text.assemble(fit(label, label_width), " ", meter, count, fit(note, 10, right=True)))
    return lines


def _order_note(own: Tally, total: int, left: float | None) -> Text:
    if own.failed:
        return plain(f"{own.failed} failed", BAD)
    if own.done < total:
        return plain("" if left is None else f"~{duration_text(max(left, 1))}", MUTED)
    if own.doubtful:
        return plain(f"? {own.doubtful} doubt{'s' * (own.doubtful > 1)}", WARNING)
    return plain("□ fold" if own.folded else duration_text(own.seconds), MUTED)


def log_lines(view: RunView, *, timed: bool = True, last: int = 0) -> list[Text]:
    """The `last` few leave out the details, which the whole log has."""
    lines = []
    for logged in [x for x in view.progress.log if not last or getattr(x.event, "level", "") != "detail"][
        -last:
    ]:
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

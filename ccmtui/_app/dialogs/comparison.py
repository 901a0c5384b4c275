"""Choosing the runs to draw beside the open one."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from rich.text import Text

from ccmengine.analysis import Results, results_of
from ccmengine.core.errors import InputError
from ccmengine.model import Job, same_hamiltonian
from ccmengine.runs import Run, list_runs
from ccmtui._app.background import Background
from ccmtui._app.base import Pane
from ccmtui._app.state.run_form import schemes_text, sweep_text
from ccmtui._app.text import columns, plain
from ccmtui._app.theme import GOOD, MUTED
from ccmtui._app.widgets.dialogs import PickSeveral

_MOST_RUNS = 100
_NOTHING_YET = (
    "No other run yet. Solve the same Hamiltonian from another model state (1), then press v there."
)

Others = dict[Run, Results]


def choose_others(
    pane: Pane, run: Run, job: Job, others: Sequence[Run], then: Callable[[Others], None]
) -> None:
    background = Background(pane, pane.report)

    def offer(candidates: dict[Run, Text]) -> None:
        runs = list(candidates)

        def load(indices: Sequence[int] | None) -> None:
            if indices is not None:
                background.run(lambda: {runs[index]: results_of(runs[index]) for index in indices}, then)

        if runs:
            ticked = [runs.index(other) for other in others if other in runs]
            pane.app.push_screen(PickSeveral("Compare with", list(candidates.values()), ticked), load)
        else:
            pane.app.tell(_NOTHING_YET)

    background.run(partial(_candidates, run, job), offer)


def _candidates(current: Run, job: Job) -> dict[Run, Text]:
    """The newest runs, those with the same Hamiltonian first, and a line for each."""
    rows = {}
    for run in [run for run in list_runs() if run.path != current.path][:_MOST_RUNS]:
        with suppress(InputError):  # the Runs screen says why it cannot be read
            own = run.job()
            settings = own.settings
            rows[run] = [
                plain(run.id),
                plain("same H" * same_hamiltonian(job, own), GOOD),
                plain(schemes_text([settings.truncation(m).label for m in settings.orders]), MUTED),
                plain(sweep_text(settings.sweep) if settings.sweep else "one point", MUTED),
            ]
    runs = sorted(rows, key=lambda run: not rows[run][1])
    return dict(zip(runs, columns([rows[run] for run in runs], left=4), strict=True))

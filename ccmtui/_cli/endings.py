"""What `run`, `resume` and `wait` say when a run ends."""

import shlex

from ccmengine.analysis import DEFAULT_FIT, Fit, results_of
from ccmengine.runs import CRASHED, Outcome, Run, command_for, latest_attempt
from ccmtui._cli.output import one_line, show, tell


def warn_of_damage(run: Run) -> None:
    for line in run.damage():
        tell(f"warning: {line}")


def conclude(run: Run, outcome: Outcome, fit: Fit = DEFAULT_FIT, *, warned: bool = False) -> int:
    """Print the results of a finished run, or why it ended early. Returns the exit status."""
    cause = one_line(outcome.cause)
    if outcome.state == "finished":
        from ccmengine.writers import report_text

        results = results_of(run)
        for warning in () if warned else results.warnings:
            show(f"Warning: {warning}\n")
        show(report_text(results, fit))
        if cause:
            tell(f"ccmtui: {cause}")
        unsolved = [x for x in results.points if x.order == results.orders[-1] and not x.values]
        if unsolved and not results.states:
            varied = (
                f"--set={x.parameter}={unsolved[0].parameters[x.parameter]:g}" for x in results.job.varied
            )
            command = shlex.join(["ccmtui", "states", str(run.path / "input.toml"), *varied])
            tell(f"Where the solution has ended, dimers or another order may hold. To list them: {command}")
    else:
        log = f" (see {latest_attempt(run.path).log_path})" if outcome.exit_status == CRASHED else ""
        tell(f"ccmtui: {cause}{log}. Results so far are kept; continue with: {command_for('resume', run)}")
    return outcome.exit_status

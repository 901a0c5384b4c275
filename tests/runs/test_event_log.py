import math

from ccmengine.core.events import InnerStep, Message, NewtonStep, Phase, Workers
from ccmengine.core.settings import Measure
from ccmengine.runs import event_log
from ccmengine.runs.attempts import Outcome
from ccmengine.runs.event_log import LoggedEvent, read_events, write_events
from ccmengine.runs.workers.control import reopen_run
from ccmengine.runs.workers.supervisor import DirectoryJournal
from tests.runs.support import RESOURCES, claimed_run, point


def events_of(run, offset=0):
    return [logged.event for logged in run.events(offset)[0]]


def test_every_kind_of_event_reads_back_from_an_offset():
    run, _, journal = claimed_run()
    first = [Phase("build", 4, 0.5, "block 1"), Message("[/x]\nΔ", "warning"), Workers({"a": 1 << 33})]
    second = [NewtonStep(4, 0, math.inf, "delta = 1"), InnerStep(4, 3, 1e-3)]
    offsets = []
    for batch in (first, second):
        offsets.append(run.events()[1])
        for event in batch:
            journal.report(event)
        journal.flush()
    assert events_of(run) == first + second
    assert events_of(run, offsets[1]) == second


def test_a_flood_is_thinned_to_the_messages_and_the_latest_solve():
    run, _, journal = claimed_run()
    for solve in range(300):
        journal.report(Phase("newton", 4, solve / 300))
        for step in range(5 if solve < 299 else 3):
            journal.report(NewtonStep(4, step, 10.0**-step, f"solve {solve}"))
            for iteration in range(4):
                journal.report(InnerStep(4, iteration, 0.1))
        if solve == 7:
            journal.report(Message("a fold"))
    journal.flush()
    assert events_of(run) == [
        Message("a fold"),
        Phase("newton", 4, 299 / 300),
        *(NewtonStep(4, step, 10.0**-step, "solve 299") for step in range(3)),
        InnerStep(4, 3, 0.1),
    ]


def test_the_log_stays_small_while_a_follower_misses_nothing(tmp_path):
    path = tmp_path / "events.jsonl"
    write_events(path, [LoggedEvent(0.0, Message("early"))])
    _, offset = read_events(path)
    seen = []
    for first in range(0, 4000, 100):
        write_events(
            path, [LoggedEvent(0.0, NewtonStep(2, n, 0.1, "x" * 900)) for n in range(first, first + 100)]
        )
        events, offset = read_events(path, offset)
        seen += [logged.event.step for logged in events]
        assert path.stat().st_size <= event_log.MAX_BYTES
    assert seen == list(range(4000))
    assert offset > 3 * event_log.MAX_BYTES
    newcomer = [logged.event for logged in read_events(path)[0]]
    assert (newcomer[0], newcomer[-1].step) == (Message("early"), 3999)


def test_damaged_lines_are_skipped_and_spoil_no_result():
    run, attempt, journal = claimed_run()
    journal.record(point())
    journal.report(Message("before"))
    journal.flush()
    with (run.path / "events.jsonl").open("ab") as file:
        file.write(b'{"kind":"Message","time":1,"text":5}\n')
        file.write(b'\xff\x00\n[1]\n3\n{"kind":"Phase"}\n{"kind":"Cut","offset": 7}\n{"kind":"Newt')
    assert events_of(run) == [Message("before")]
    attempt.end(Outcome.stopped(15))
    journal = DirectoryJournal(reopen_run(run, RESOURCES), Measure())
    journal.report(Message("after"))
    journal.flush()
    assert events_of(run) == [Message("before"), Message("after")]
    assert (run.points(), run.damage()) == ((point(),), [])

"""The state of the work on one order, saved as a whole whenever a part of it changes."""

import time
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from ccmengine.clusters.family import Family
from ccmengine.core.events import Journal

State = TypeVar("State")

# Raise this when a saved state changes its meaning. Older checkpoints are then ignored and their work redone.
_LAYOUT = 1
_SAVE_SECONDS = 10.0


class SaveTimer:
    """Rations the saves from within one iteration."""

    def __init__(self) -> None:
        self._last = time.monotonic()

    def is_due(self) -> bool:
        """Whether it is time to save. The wait then begins again."""
        if due := time.monotonic() > self._last + _SAVE_SECONDS:
            self._last = time.monotonic()
        return due


class Checkpoint:
    """Holds dataclasses of numbers and arrays by name. Without a journal they are only in memory."""

    def __init__(self, journal: Journal | None, family: Family, name: str = "order") -> None:
        self._journal, self._name = journal, f"{name}-{family.truncation.order}"
        identity = np.array([_LAYOUT, family.size, family.fingerprint])
        saved = (journal.load(self._name) if journal else None) or {}
        self._arrays: dict[str, Any] = (
            dict(saved) if np.array_equal(saved.get("identity", ()), identity) else {}
        )
        self._arrays["identity"] = identity

    def get(self, name: str, kind: type[State]) -> State | None:
        """The state of this name, or None if there is no whole one. A field that was not saved takes its default."""
        keys = {field.name: f"{name}_{field.name}" for field in fields(kind)}  # type: ignore[arg-type]
        saved = {field: np.asarray(self._arrays[key]) for field, key in keys.items() if key in self._arrays}
        try:
            return kind(**{field: x if x.ndim else x.item() for field, x in saved.items()}) if saved else None
        except TypeError:
            return None

    def clear(self, *, but: str | tuple[str, ...]) -> None:
        """Forget all states but those whose names begin so. The next `put` saves that."""
        self._arrays = {
            key: array for key, array in self._arrays.items() if key.startswith(but) or key == "identity"
        }

    def put(self, **states: Any) -> None:
        """Replace the named states, forget those given as None, and save."""
        for name, state in states.items():
            self._arrays = {
                key: array for key, array in self._arrays.items() if not key.startswith(f"{name}_")
            }
            if state is not None:
                given = {key: value for key, value in vars(state).items() if value is not None}
                self._arrays |= {f"{name}_{key}": np.asarray(value) for key, value in given.items()}
        if self._journal:
            self._journal.save(self._name, self._arrays)

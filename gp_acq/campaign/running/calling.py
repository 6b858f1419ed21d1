"""One call of the simulator, wherever it takes place. Plain data goes in and comes out.

Pickled tensors refer to the memory of their process, and other objects to its modules.
"""

import time
import traceback
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from gp_acq._checks import as_array, working_dtype
from gp_acq.campaign.running.timeouts import Unfinished, within
from gp_acq.reading.results import returned_table
from gp_acq.reading.table import Table

CALLS = ("tensor", "array", "point", "keywords")
TELL = ("Y", "Yvar", "dY", "times")
"""The keywords of `tell`, which a simulator may return as a dict."""

Value = Any
"""What a simulator returned, as arrays and tables of floats in any tuples, lists and dicts."""

# What Python raises if a function is given the wrong kind of argument.
_MISCALLS = (TypeError, IndexError, AttributeError, NameError)


class Reply(NamedTuple):
    """What came of one call.

    Attributes:
        value: What it returned.
        error: Why there is no value, as text, since not all exceptions can be pickled.
        unusable: What it returned, and why that is not numbers.
        miscalled: Whether it failed as one does that is written for another call.
        pointwise: Whether a probe showed the simulator to be a function of one point.
        abandoned: Whether it is out of time and still running.
    """

    value: Value = None
    error: str | None = None
    seconds: float | None = None
    unusable: str | None = None
    miscalled: bool = False
    pointwise: bool = False
    abandoned: bool = False

    @property
    def has_result(self) -> bool:
        """Whether the value has an output that is a number."""
        is_keywords = isinstance(self.value, dict) and set(self.value) <= set(TELL)
        return _has_number(self.value.get("Y") if is_keywords else self.value)


@dataclass(frozen=True)
class Task:
    """A call that is ready to be made, here or in a worker.

    Attributes:
        rows: The `k x d` inputs.
        times: The `k` times of a `PrecisionCampaign`, and otherwise none.
        timeout: The seconds for one run.
        pooled: Whether it goes to a worker of a process pool.
        probe: Whether a suspicious result may be checked with a second call.
        token: Keeps replicates apart, since Dask takes equal calls for one.
    """

    simulator: Callable[..., Any]
    call: str
    rows: list[list[object]]
    times: list[float]
    names: tuple[str, ...] | None
    dtype: str
    device: str
    timeout: float | None
    pooled: bool
    probe: bool
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def perform(self) -> Reply:
        """Call the simulator. The clock starts here, so time in a queue does not count."""
        reply = self._limited(self._reply)
        # A function of one point takes a 1 x d batch for one input with d values. But these may
        # be d outputs too, and only its answer to a 1-D point tells the two apart.
        if reply.pointwise:
            single = self._limited(lambda: self._reply(flat=True)).value
            reply = reply._replace(pointwise=isinstance(single, np.ndarray) and single.ndim == 0)
        return reply

    def _limited(self, function: Callable[[], Reply]) -> Reply:
        if self.timeout is None:
            return function()
        start = time.perf_counter()
        reply = within(function, self.timeout * len(self.rows), self.pooled)
        if isinstance(reply, Unfinished):
            return Reply(None, reply.cause, time.perf_counter() - start, abandoned=reply.running)
        return reply

    def _reply(self, flat: bool = False) -> Reply:
        arguments, keywords = self._arguments()
        if flat:
            arguments = [argument[0] for argument in arguments]
        start = time.perf_counter()
        try:
            value = self.simulator(*arguments, **keywords)
        except (Exception, SystemExit) as error:
            frames = error.__traceback__ and error.__traceback__.tb_next
            cause = "".join(traceback.format_exception(type(error), error, frames)).strip()
            miscalled = isinstance(error, _MISCALLS) or type(error) is ValueError
            return Reply(None, cause, time.perf_counter() - start, miscalled=miscalled)
        seconds, k, d = time.perf_counter() - start, len(self.rows), len(self.rows[0])
        suspicious = self.probe and k == 1 < d and getattr(value, "shape", None) == (d,)
        try:
            plain = _plain(value, k)
        except Exception as error:
            return Reply(None, None, seconds, unusable=unusable(value, error))
        pointwise = suspicious and isinstance(plain, np.ndarray)
        return Reply(plain, None, seconds, miscalled=value is None, pointwise=pointwise)

    def _arguments(self) -> tuple[list[Any], dict[str, object]]:
        times = self.times
        if self.call == "keywords":
            keywords = dict(zip(self.names or (), self.rows[0], strict=True))
            return [], keywords | ({"time": times[0]} if times else {})
        if self.call == "point":
            return [np.array(self.rows[0], dtype=float), *times], {}
        if self.call == "array":
            return [np.array(part, dtype=float) for part in (self.rows, times) if part], {}
        device = torch.device(self.device)
        X = torch.tensor(self.rows, dtype=getattr(torch, self.dtype), device=device)
        if not times:
            return [X], {}
        return [X, torch.tensor(times, dtype=working_dtype(device), device=device)], {}


def unusable(value: Any, error: Exception) -> str:
    """The cause of a run whose `value` was refused."""
    return f"The simulator returned {value!r:.200}, which cannot be used. {error}"


def _plain(value: Any, k: int) -> Value:
    if isinstance(value, Mapping):
        return {
            str(name): _plain(part, k) if name in TELL else _numbers(part)
            for name, part in value.items()
        }
    if (table := returned_table(value, k)) is not None:
        return table
    if isinstance(value, tuple):
        return tuple(_numbers(part) for part in value)
    if isinstance(value, list) and all(getattr(part, "ndim", 0) for part in value):
        return [_numbers(part) for part in value]
    return None if value is None else _numbers(value)


def _numbers(value: Any) -> np.ndarray:
    return as_array(value, "A result")


def _has_number(value: Value) -> bool:
    if isinstance(value, Table):
        value = value.numbers()
    if isinstance(value, dict | tuple | list):
        return any(map(_has_number, value.values() if isinstance(value, dict) else value))
    return value is not None and bool(np.isfinite(value).any())

"""How a simulator is called and its results are laid out, and what to say if that seems wrong."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from gp_acq._checks import check_choice, warn_user
from gp_acq.campaign.keeping.ledger import Ledger
from gp_acq.campaign.running.calling import CALLS, TELL, Reply, Value

_POINT = 'If it takes one point, as a 1-D array, pass call="point".'
_FIXES = {
    "tensor": 'If it takes k x d points as a tensor, pass call="tensor".',
    "array": 'If it takes k x d points as a NumPy array, pass call="array".',
    "point": _POINT,
}
_GIVEN = {
    "tensor": "a k x d tensor",
    "array": "a k x d NumPy array",
    "point": "one point as a 1-D array",
    "keywords": "the names of the inputs as keywords",
}


class Convention:
    """What one call of `run` knows of its simulator.

    Attributes:
        call: One of `CALLS`.
        proven: Whether it has given a result. From then on, a failure is the point's fault.
    """

    def __init__(self, simulator: Callable[..., Any], call: str | None, ledger: Ledger) -> None:
        self._names, self._dim = ledger.domain.names, ledger.domain.dim
        default = "keywords" if self._names else "tensor"
        self.call, self.proven = default if call is None else call, False
        check_choice(self.call, "call", CALLS)
        if self.call == "keywords" and not self._names:
            raise ValueError(
                'call="keywords" needs inputs with names. Use a Space as the domain, or pass '
                'call="point".'
            )
        self._timed, self._clocked = ledger.rules.timed, ledger.rules.clocked
        self._batched = self.call in ("tensor", "array")
        self._doubted = self._batched and call != "tensor"  # Saying so turns the checks off.
        self._returns_columns: bool | None = None  # Known once a tuple's shape has shown it.
        self._warnings: dict[str, bool] = {}  # For each, whether it has been given.
        self._signature: inspect.Signature | None = None
        with suppress(TypeError, ValueError):  # Compiled functions may have none.
            self._signature = inspect.signature(simulator, follow_wrapped=False)
        done = ledger.having("done")
        self._m = len(done[0].y or ()) if done else None
        self._ran_before = any(run.seconds is not None for run in done)

    @property
    def has_worked(self) -> bool:
        """Whether `run` has had a result for this campaign, now or earlier."""
        return self.proven or self._ran_before

    @property
    def may_take_one_point(self) -> bool:
        """Whether it is given batches, and may yet turn out to be a function of one point."""
        return self._doubted and not self.has_worked

    def batch_size(self, k: int) -> int:
        """How many of `k` runs go in the next call. One alone shows which axis is which."""
        if not self._batched or self._clocked:  # The seconds of a batch do not tell levels apart.
            return 1
        first_time = not self._ran_before and (self._m is None or k == self._dim)
        axes_unclear = first_time or k == self._m
        return 1 if self._doubted and not self.proven and axes_unclear else k

    def hint(self) -> str:
        """How it is called, and how else it can be."""
        others = " ".join(fix for call, fix in _FIXES.items() if call != self.call)
        return (
            f"The simulator is given {_GIVEN[self.call]}, and must `return` its outputs. {others}"
        )

    def advice(self, reply: Reply, k: int) -> str:
        """What to add to the refusal of a first result."""
        if not self._batched or reply.unusable or isinstance(reply.value, dict):
            return ""
        return f" It was given {k} x {self._dim} points. {_POINT}"

    def give_warnings(self) -> None:
        """Those that have come up since the last call. Each is given once."""
        for message in [message for message, given in self._warnings.items() if not given]:
            self._warnings[message] = True
            warn_user(message)

    def check_signature(self) -> None:
        """Refuse a simulator that cannot take its arguments."""
        if self.proven or self._signature is None:
            return
        by_name = self.call == "keywords"
        names = list(self._names or ()) if by_name else ["X" if self._batched else "x"]
        if self._timed and "time" in names:
            raise ValueError('The keyword "time" is the time of a run. Rename that input.')
        names += ["time"] if self._timed else []
        try:
            if by_name:
                self._signature.bind_partial(**dict.fromkeys(names))  # Names a mistyped keyword.
                self._signature.bind(**dict.fromkeys(names))
            else:
                self._signature.bind(*names)
        except TypeError as error:
            arguments = ", ".join(f"{name}=..." if by_name else name for name in names)
            space = 'To get each input by name, use a Space as the domain, with call="keywords".'
            raise TypeError(
                f'With call="{self.call}" the call is simulator({arguments}), but its signature is '
                f"{self._signature}: {error}. {self.hint() if by_name else space}"
            ) from None

    def check_reply(self, reply: Reply, k: int) -> None:
        """Raise if the reply shows a mistake that every run would repeat, and note any doubt."""
        if reply.abandoned:
            self._warn(
                "A run that timed out could not be stopped, and goes on in the background. Later "
                "results may be wrong if runs share files or global state."
            )
        if self.has_worked:
            return
        d, value = self._dim, reply.value
        if reply.pointwise:
            raise ValueError(
                f"The simulator returned {d} numbers for a 1 x {d} batch, but one for the same "
                f"point as a vector. {_POINT} If these are {d} outputs, return them as 1 x {d}. "
                "The run stays pending."
            )
        if reply.miscalled and not self._warnings:
            cause = (reply.error or "It returned None.").splitlines()[-1]
            self._warn(f"The first run failed: {cause}\n{self.hint()}")
            self.give_warnings()  # A filter that raises it then leaves the run pending.
        if self.may_take_one_point and k == 1 < d and getattr(value, "shape", None) == ():
            self._warn(
                f"The simulator was given a 1 x {d} batch, and returned a single number. {_POINT} "
                "Then its length and slices differ, and so may the results. If it takes a batch, "
                'return a vector of one value, or confirm with call="tensor".'
            )

    def keywords(self, value: Value, k: int) -> dict[str, Value]:
        """`tell`'s keywords for what the simulator returned for `k` runs."""
        if not isinstance(value, dict):
            return {"Y": self._outputs(value, k)}
        if "Y" in value and set(value) <= set(TELL):
            allowed = ("Y", "times") if self._timed else ("Y", "Yvar", "dY")
            if extra := sorted(set(value) - set(allowed)):
                raise ValueError(f"This campaign takes {allowed}, but not {extra}.")
            return value | {"Y": self._outputs(value["Y"], k)}
        if len(value) > 1 and ("Y" in value or _has_keywords_in_another_case(value)):
            self._warn(
                f"The keys {list(value)} are read as the names of outputs. For noise, gradients "
                f"or times, the keys must be among {TELL}. For outputs, return {{'Y': outputs}}."
            )
        return {"Y": self._outputs(value, k)}

    def _outputs(self, Y: Value, k: int) -> Value:
        if isinstance(Y, dict):
            if wrong := [name for name, values in Y.items() if not _is_by_run(values, k)]:
                raise ValueError(
                    f"The outputs {wrong} must have a value, or a row of values, for each of the "
                    f"{k} point(s)."
                )
            return {name: np.ravel(v) if np.size(v) == k else v for name, v in Y.items()}
        if isinstance(Y, tuple | list) and self._are_columns(Y, k):
            return np.column_stack(Y)
        return Y

    def _are_columns(self, parts: tuple[np.ndarray, ...] | list[np.ndarray], k: int) -> bool:
        """Whether a sequence holds one array for each output, and not one for each point."""
        could_be = all(part.shape in ((k,), (k, 1)) for part in parts)
        if len(parts) != k:
            are_columns = could_be and len(parts) > 0 and isinstance(parts, tuple)
            self._returns_columns = are_columns or self._returns_columns
            return are_columns
        if k == 1 or not could_be:
            if parts[0].size > 1:
                self._returns_columns = False
            return False
        if self._returns_columns is not False:
            rows, columns = "one row for each point", "one column for each output"
            taken = f"{columns}, as in its other calls" if self._returns_columns else rows
            self._warn(
                f"The simulator returned {k} sequences of {k} values for {k} points. They are read "
                f"as {taken}, but could be {rows if self._returns_columns else columns}. To say "
                "which, return a dict of named outputs, or one k x m array: stack columns with "
                "torch.stack(columns, -1)."
            )
        return bool(self._returns_columns)

    def _warn(self, message: str) -> None:
        self._warnings.setdefault(message, False)


def _is_by_run(values: Any, k: int) -> bool:
    size = np.size(values)
    return size == k or (size > k and k in (1, len(values)))


def _has_keywords_in_another_case(keys: dict[str, Value]) -> bool:
    written = {key.lower().replace("_", "") for key in keys}
    return "y" in written and len(written & {keyword.lower() for keyword in TELL}) > 1

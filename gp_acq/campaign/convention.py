"""How a simulator is called and its results are read, and how to tell that this is wrong."""

import difflib
import dis
import inspect
import re
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from gp_acq._checks import check_choice
from gp_acq.campaign.calling import CALLS, Reply
from gp_acq.campaign.ledger import Ledger

_TELL = ("Y", "Yvar", "dY", "times")
_ONE_POINT = ("x", "p", "point", "params", "parameters", "theta")
_POINT = 'If it takes one point, as a 1-D array, pass call="point".'
_ARRAY = 'If it is written for NumPy, pass call="array" for k x d points, or call="point" for one.'
_BATCH = 'If it takes k x d points, pass call="tensor" or call="array".'
_TORCH = 'If it is written for PyTorch, pass call="tensor" and take k x d points.'
_NAMES = "Its parameters must be the names of the inputs."
_PENDING = "The run stays pending. If the point itself is at fault, tell NaN for it."
# The calls, the errors that they give in a simulator written for another, and the fix.
_SYMPTOMS = (
    (("tensor", "array"), r"IndexError: index \S+ .* (dimension|axis) 0 with size {k}$", _POINT),
    (("tensor", "array"), r"ValueError: .* to unpack \(expected {d}(, got {k})?\)", _POINT),
    (("tensor", "array"), r"\w+: (only (one element|length-1|0-dim)|a Tensor with {d} el)", _POINT),
    (("tensor",), r"(Type|Attribute)Error: .*(Tensor|invalid combination of arg)", _ARRAY),
    (("tensor",), r"TypeError: .*keyword argument '(axis|out|dtype|keepdims|ddof)'", _ARRAY),
    (("point",), r"IndexError: too many indices|\S*AxisError: axis 1", _BATCH),
    (("array", "point"), r"TypeError: .*Tensor.*numpy|AttributeError: 'numpy\.", _TORCH),
    (("keywords",), r"TypeError: .*(unexpected keyword|missing \d+ required)", _NAMES),
)


class Convention:
    """What one call of `run` knows of its simulator.

    Attributes:
        call: One of `CALLS`.
        proven: Whether it has given a result. From then on, a failure is the point's fault.
        warnings: Those still to be given.
    """

    def __init__(self, simulator: Callable[..., Any], call: str | None, ledger: Ledger) -> None:
        names = ledger.domain.names
        self.call = ("keywords" if names else "tensor") if call is None else call
        check_choice(self.call, "call", CALLS)
        if self.call == "keywords" and not names:
            raise ValueError(
                'call="keywords" needs inputs with names. Use a Space as the domain, or pass '
                'call="point".'
            )
        self.proven = False
        self.warnings: list[str] = []
        self._simulator, self._ledger, self._dim = simulator, ledger, ledger.domain.dim
        self._batched = self.call in ("tensor", "array")
        self._doubted = self._batched and call != "tensor"
        self._columns: bool | None = None  # Whether a tuple holds outputs, once a shape shows it.
        self._warned: set[str] = set()
        self._signature: inspect.Signature | None = None
        with suppress(TypeError, ValueError):  # Compiled functions may have none.
            self._signature = inspect.signature(simulator, follow_wrapped=False)
        self._parameter = next(iter(self._signature.parameters), "") if self._signature else ""
        done = ledger.having("done")
        self._m = len(done[0].y or ()) if done else None
        self._ran_before = any(run.seconds is not None for run in done)

    @property
    def has_worked(self) -> bool:
        """Whether `run` has had a result for this campaign, now or earlier."""
        return self.proven or self._ran_before

    @property
    def wants_probe(self) -> bool:
        """Whether it may yet turn out to be a function of one point."""
        return self._doubted and not self.has_worked and self._parameter != "X"

    def batch_size(self, k: int) -> int:
        """How many of `k` runs go in the next call. One alone shows which axis is which."""
        unclear = k == self._m or (not self._ran_before and (self._m is None or k == self._dim))
        return 1 if not self._batched or (self._doubted and not self.proven and unclear) else k

    def warn(self, message: str) -> None:
        """Add to `warnings`, once."""
        if message not in self._warned:
            self._warned.add(message)
            self.warnings.append(message)

    def check_signature(self, timed: bool) -> None:
        """Refuse a simulator that cannot take its arguments."""
        if self.proven:
            return
        if by_name := self.call == "keywords":
            names = [*(self._ledger.domain.names or ()), *["time"] * timed]
            if len(set(names)) < len(names):
                raise ValueError('The keyword "time" is the time of a run. Rename that input.')
            given, fix = [f"{name}=..." for name in names], f"{_NAMES} {_BATCH} {_POINT}"
        else:
            names = given = ["X" if self._batched else "x", *["time"] * timed]
            fix = 'To get each input by name, use a Space as the domain, with call="keywords".'
        try:
            if self._signature and by_name:
                self._signature.bind_partial(**dict.fromkeys(names))  # Names a mistyped keyword.
                self._signature.bind(**dict.fromkeys(names))
            elif self._signature:
                self._signature.bind(*names)
        except TypeError as error:
            raise TypeError(
                f'With call="{self.call}" the call is simulator({", ".join(given)}), but its '
                f"signature is {self._signature}: {error}. {fix}"
            ) from None

    def check_reply(self, reply: Reply, k: int) -> None:
        """Raise if the reply shows a mistake that every run would repeat."""
        if reply.abandoned:
            self.warn(
                "A run that timed out could not be stopped, and goes on in the background. Later "
                "results may be wrong if runs share files or global state."
            )
        if self.proven:
            return
        if reply.pointwise:
            raise ValueError(
                f"The simulator returned {reply.value.tolist()} for a 1 x {self._dim} batch, but "
                f"one number for the same point as a vector. {_POINT} If these are {self._dim} "
                f"outputs, return them as 1 x {self._dim}. {_PENDING}"
            )
        if reply.error:
            for calls, symptom, fix in _SYMPTOMS:
                pattern = f"^(?:{symptom.format(k=k, d=self._dim)})"
                if self.call in calls and re.search(pattern, reply.error, re.MULTILINE):
                    raise ValueError(
                        f'The simulator failed on its first call, with call="{self.call}". {fix} '
                        f"{_PENDING}\n{reply.error}"
                    )
        elif reply.value is None and not reply.unusable:
            nones = _returns_none(self._simulator)
            if nones == {True} or (True not in nones and not self.has_worked):
                raise ValueError(
                    "The simulator returned None. Give it a `return` of its outputs, or of NaN "
                    f"for a run that failed. {_PENDING}"
                )
        elif self.wants_probe and self._parameter in _ONE_POINT and self._dim > k == 1:
            name = self._parameter
            if getattr(reply.value, "shape", None) == ():
                self.warn(
                    f"The simulator's `{name}` is a 1 x {self._dim} batch, and it returned a "
                    f"single number. {_POINT} Then len({name}) and its slices differ, and so may "
                    "the results. If it takes a batch, return a vector of one value."
                )

    def advice(self, reply: Reply, k: int) -> str:
        """What to add to the refusal of a first result."""
        if not self._batched or reply.unusable or isinstance(reply.value, dict):
            return ""
        return f" It was given {k} x {self._dim} points. {_POINT}"

    def keywords(self, value: Any, k: int, timed: bool) -> dict[str, Any]:
        """`tell`'s keywords for what the simulator returned for `k` runs."""
        if not isinstance(value, dict):
            return {"Y": self._outputs(value, k)}
        if "Y" in value and set(value) <= set(_TELL):
            allowed = ("Y", "times") if timed else ("Y", "Yvar", "dY")
            if extra := sorted(set(value) - set(allowed)):
                raise ValueError(f"This campaign takes {allowed}, but not {extra}.")
            return value | {"Y": self._outputs(value["Y"], k)}
        lowered = [keyword.lower() for keyword in _TELL[1:]]
        if any(name.lower() == "y" for name in value) and any(
            difflib.get_close_matches(name.lower(), lowered, cutoff=0.7) for name in value
        ):
            self.warn(
                f"The keys {list(value)} are read as the names of outputs. For noise, gradients "
                f"or times, the keys must be among {_TELL}. For outputs, return {{'Y': outputs}}."
            )
        return {"Y": self._outputs(value, k)}

    def _outputs(self, Y: Any, k: int) -> Any:
        if isinstance(Y, dict):
            if list(Y) == ["Y"] and isinstance(Y["Y"], dict):
                Y = Y["Y"]
            if wrong := [name for name, column in Y.items() if np.size(column) != k]:
                raise ValueError(f"The outputs {wrong} must have {k} value(s), one for each point.")
            return {name: np.ravel(column).tolist() for name, column in Y.items()}
        if not isinstance(Y, tuple | list):
            return Y
        columns = all(part.shape in ((k,), (k, 1)) for part in Y)
        if len(Y) != k:
            if not (columns and Y and isinstance(Y, tuple)):
                return Y
            self._columns = True
        elif k == 1 or not columns:
            if Y[0].size > 1:
                self._columns = False
            return Y
        elif self._columns is not False:
            rows, outputs = "one row for each point", "one column for each output"
            taken, other = (outputs, rows) if self._columns else (rows, outputs)
            self.warn(
                f"The simulator returned {k} sequences of {k} values for {k} points. They are read "
                f"as {taken}{', as in its other calls' if self._columns else ''}, but could be "
                f"{other}. To say which, return a dict of named outputs, or one k x m array: "
                "stack columns with torch.stack(columns, -1)."
            )
        return np.column_stack(Y) if self._columns else Y


def _returns_none(function: Any) -> set[bool]:
    """For each way out of a Python function, whether it returns the constant `None`."""
    code = getattr(function, "__code__", None)
    return {
        "CONST" in source.opname and source.argval is None
        for before, last in pairwise(dis.get_instructions(code) if code else ())
        if last.opname in ("RETURN_VALUE", "RETURN_CONST")
        for source in [last if last.opname == "RETURN_CONST" else before]
    }

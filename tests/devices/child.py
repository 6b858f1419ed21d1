"""Makes the calls on the CPU and on the emulated device, and writes what happened as JSON.

`python -m tests.devices.child report.json [name ...]` makes only the calls named.
"""

import json
import sys
import traceback
from contextlib import suppress
from pathlib import Path

import torch

from tests.devices.calls import CALLS, Scene
from tests.devices.emulated import DEVICE, HOST, emulate


def numbers(result, like):
    """All that is in a result. Its tensors must be where the data was, and as precise."""
    if isinstance(result, tuple | list):
        return [number for part in result for number in numbers(part, like)]
    if not isinstance(result, torch.Tensor):
        return [float(result)]
    assert result.device == like.device, f"A result is on {result.device}."
    assert result.dtype == like.dtype or not result.is_floating_point(), result.dtype
    return result.flatten().tolist()


def attempt(names, scene, syncs):
    assert scene.acqf  # It and its model are shared, so no call is charged for them.
    for name in names:
        torch.manual_seed(0)
        syncs.clear()
        try:
            result = CALLS[name](scene)
            report = {"syncs": dict(syncs), "values": numbers(result, scene.like)}
        except Exception:
            report = {"error": traceback.format_exc()}
        yield name, report


def accepted_mistakes():
    """A device that let these pass would prove nothing."""
    there, here = torch.ones(2, device=DEVICE), torch.ones(2)
    mistakes = {
        "two devices": lambda: there + here,
        "an index for the host": lambda: here[there > 0],
        "a CPU generator": lambda: there.uniform_(generator=torch.Generator()),
        "NumPy": lambda: there.numpy(),
        "float64": lambda: there.double(),
    }
    for name, mistake in mistakes.items():
        with suppress(RuntimeError, TypeError):
            mistake()
            yield name


def main(path, *names):
    names = names or CALLS
    reports = {"cpu": dict(attempt(names, Scene(HOST, torch.float64), {}))}
    for label, dtype in ("float64", torch.float64), ("float32", torch.float32):
        with emulate(float64=dtype == torch.float64) as syncs:
            reports[label] = dict(attempt(names, Scene(DEVICE, dtype), syncs))
    with emulate(float64=False):
        reports["accepted"] = list(accepted_mistakes())
    Path(path).write_text(json.dumps(reports))


if __name__ == "__main__":
    main(*sys.argv[1:])

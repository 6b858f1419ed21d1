"""Run every speed benchmark, each in a process of its own."""

import pkgutil
import subprocess
import sys

from benchmarks import speed

for module in pkgutil.iter_modules(speed.__path__):
    if not module.name.startswith("_"):
        print(f"\n## {module.name}", flush=True)
        subprocess.run([sys.executable, "-m", f"benchmarks.speed.{module.name}"], check=True)

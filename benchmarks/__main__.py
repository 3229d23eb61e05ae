"""`python benchmarks` runs every script behind docs/performance.md, which takes about an hour.

Give some names' beginnings to run only those. Leave the machine idle meanwhile.
"""

import subprocess
import sys
from pathlib import Path

COMMANDS = [
    "throughput.py",
    "throughput.py --release",
    "whole_study.py",
    "against_r.py",
    "gaps.py",
    "latency.py",
    "repeated.py",
    "own_study.py",
    "summaries.py",
    "simulation.py",
    "shrinkage.py growth",
    "growth.py",
    "programs.py",
    "reading.py",
    "trades.py",
    "shortcuts.py",
]

failed = []
for command in COMMANDS:
    if command.startswith(tuple(sys.argv[1:]) or ""):
        print(f"\n## {command}", flush=True)
        script, *arguments = command.split()
        if subprocess.run([sys.executable, Path(__file__).parent / script, *arguments]).returncode:
            failed.append(command)
sys.exit(f"These failed: {', '.join(failed)}" if failed else 0)

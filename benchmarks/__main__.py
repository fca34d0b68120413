"""Run the benchmarks that are named, or all but the studies, each in a process of its own."""

import importlib
import subprocess
import sys
from pathlib import Path

from . import harness


def main() -> int:
    files = sorted(Path(__file__).parent.glob("[a-z]*.py"))
    topics = [file.stem for file in files if "\ndef main(" in file.read_text(encoding="utf-8")]
    chosen = sys.argv[1:] or [topic for topic in topics if not topic.endswith("_study")]
    if not set(chosen) <= set(topics):
        print("Choose from:", ", ".join(topics), file=sys.stderr)
        return 2
    if len(chosen) > 1:
        return max(subprocess.call([sys.executable, "-m", "benchmarks", name]) for name in chosen)
    print(chosen[0], flush=True)
    importlib.import_module(f"benchmarks.{chosen[0]}").main()
    return int(bool(harness.missed))


if __name__ == "__main__":
    sys.exit(main())

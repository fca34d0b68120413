"""Run the notebooks, each in a fresh kernel and an empty folder.

A notebook fails if a cell raises, warns, or shows a path of this machine. The files are left as
they are unless `--save` is given.
"""

import argparse
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import nbformat
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

ROOT = Path(__file__).resolve().parents[1]
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def execute(notebook: nbformat.NotebookNode, folder: str) -> None:
    """Fill in the outputs."""
    client = NotebookClient(
        notebook,
        km=AsyncKernelManager(kernel_name="python3", ip="127.0.0.1"),
        timeout=900,
        startup_timeout=300,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": folder}},
    )
    # Any other backend would leave the figures out.
    client.execute(cleanup_kc=True, env=os.environ | {"MPLBACKEND": "inline"})


def faults(notebook: nbformat.NotebookNode, folder: str) -> Iterator[str]:
    """What a reader should not find in the outputs."""
    places = [place + os.sep for place in (folder, str(ROOT), sys.prefix)]
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    for output in outputs:
        texts = [value for kind, value in output.get("data", {}).items() if kind != "image/png"]
        text = output.get("text", "") + "".join(map(str, texts))
        if output.get("name") == "stderr":
            yield f"a warning: {text:.400}"
        elif any(place in text for place in places):
            yield f"a path of this machine: {text:.400}"
    if not any("image/png" in output.get("data", {}) for output in outputs):
        yield "no figure"


def run(path: Path, save: bool) -> list[str]:
    """Run one notebook, and return what is wrong with it."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        try:
            execute(notebook, folder)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            return [str(error)]
        found = list(faults(notebook, folder))
    if save and not found:
        notebook.metadata = nbformat.from_dict(METADATA)
        nbformat.write(notebook, path)
    return found


def main() -> int:
    """Run those that are named, or all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="default: all of notebooks/")
    parser.add_argument("--save", action="store_true", help="write the new outputs to the files")
    arguments = parser.parse_args()
    failed = False
    for path in arguments.paths or sorted((ROOT / "notebooks").glob("*.ipynb")):
        began = time.monotonic()
        found = run(path, arguments.save)
        outcome = "FAILED" if found else "ok"
        print(f"{path.name}: {outcome} in {time.monotonic() - began:.0f} s", flush=True)
        for fault in found:
            print(fault, file=sys.stderr)
        failed |= bool(found)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())

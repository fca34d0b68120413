"""The model files that come with the package."""

from pathlib import Path


def example_files() -> dict[str, Path]:
    """The bundled models by name."""
    folder = Path(__file__).parents[2] / "examples"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}

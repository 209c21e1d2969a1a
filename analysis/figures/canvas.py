"""Creates and saves figures without pyplot, in common colours, and marks simulated data."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from labctl.analysis.errors import InputError
from labctl.analysis.file_names import check_file_name

FORMATS = (".png", ".pdf", ".svg")
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain figure only once pyplot has been used."""
        return as_png(self, dpi=100)


def new_figure(width: float, height: float, *, simulated: bool = False) -> Figure:
    """A figure, in inches, that needs no display and leaves pyplot's state alone."""
    figure = _NotebookFigure(figsize=(width, height), layout="constrained")
    if simulated:
        figure.text(0.995, 0.995, "SIMULATED", ha="right", va="top", color=VERMILION, weight="bold")
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"Cannot draw {path.name}: end the name with {', '.join(FORMATS)}.")
    check_file_name(path)
    try:
        figure.savefig(path, dpi=150)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error


def as_png(figure: Figure, dpi: int = 150) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()

"""`Run`: a stored run, with its patterns, warnings and conversions."""

import html
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.pattern import Pattern
from labctl.runs import dataframes, sweep_data
from labctl.runs.reader import RunReader


class Run(RunReader):
    """A stored run, however it ended. `load_run`, `list_runs` and `sweep` return these.

    It follows its folder: while the run grows or is resumed, each member gives what is stored by then.

    Parameters
    ----------
    folder : str or Path
        The run's folder.

    Attributes
    ----------
    id : str
        The uid of its first start document.
    started : datetime
        When it began, with the time zone.

    Examples
    --------
    >>> import labctl
    >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
    ...     run = labctl.sweep(bench, -5, 5, 3)
    >>> run.plan, run.points, run.status
    ('angle_sweep', 3, 'complete')
    """

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    def _repr_html_(self) -> str:
        rows = {
            "Run": f"{self.id[:8]}{' (SIMULATED)' * self.simulated}",
            "Plan": self.plan,
            "Started": f"{self.started:%Y-%m-%d %H:%M}",
            "Points": f"{self.points}, {self.status}",
            "Tags": ", ".join(self.tags),
            "Notes": " ".join(note.text for note in self.notes),
            "Folder": str(self.folder),
        }
        cells = (
            f'<tr><th>{k}</th><td style="text-align:left">{html.escape(v)}</td></tr>'
            for k, v in rows.items()
            if v
        )
        return f"<table>{''.join(cells)}</table>"

    @property
    def warnings(self) -> list[str]:
        """What went wrong: incidents during the run, damage to its files, and changes of the gain.

        Returns
        -------
        list of str

        Examples
        --------
        >>> import labctl
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     run = labctl.sweep(bench, -5, 5, 3)
        >>> run.warnings
        []
        """
        incidents = [str(e["data"]["incident"]) for e in self.events("incidents") if "incident" in e["data"]]
        return [*incidents, *self.damage(), *sweep_data.gain_warnings(self)]

    def to_pandas(self) -> Any:
        """The columns of the CSV export. It needs the extra `frames`.

        Returns
        -------
        pandas.DataFrame
            A row for each point. `attrs["units"]` gives the unit of each column.

        Examples
        --------
        >>> import labctl
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     run = labctl.sweep(bench, -5, 5, 3)
        >>> run.to_pandas().attrs["units"]["amplitude_v"]
        'V'
        """
        return dataframes.to_pandas(self.snapshot())

    def to_xarray(self) -> Any:
        """The columns of the CSV export. It needs the extra `frames`.

        Returns
        -------
        xarray.Dataset
            Its dimension is `lo_angle_deg` for a sweep, and otherwise `row`. Variables carry their `units`.

        Examples
        --------
        >>> import labctl
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     run = labctl.sweep(bench, -5, 5, 3)
        >>> run.to_xarray().amplitude_v.dims
        ('lo_angle_deg',)
        """
        return dataframes.to_xarray(self.snapshot())

    def patterns(self) -> list[Pattern]:
        """A sweep's beat amplitude against the LO's angle, as `fit` takes it.

        Returns
        -------
        list of Pattern
            One for each direction of a two-way sweep, or each signal angle of a map; otherwise one. Angles
            are in degrees and amplitudes in volts.

        Examples
        --------
        >>> import labctl
        >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
        ...     run = labctl.sweep(bench, -5, 5, 3)
        >>> [pattern] = run.patterns()
        >>> pattern.unit, len(pattern.value)
        ('V', 3)
        """
        return sweep_data.patterns(self)

    def theory(self) -> tuple[NDArray[np.float64], NDArray[np.float64]] | None:
        """LO angles in degrees, and the volts that the bench file predicts there."""
        return sweep_data.theory(self)

"""Options that several commands share."""

from pathlib import Path
from typing import Any

import click

from labctl.analysis.errors import InputError

bench_option = click.option(
    "--bench",
    metavar="FILE|PRESET",
    help="Bench file, or a preset: typical, lab, paper.  [default: ./bench.toml]",
)
set_option = click.option(
    "--set", "overrides", metavar="KEY=VALUE", multiple=True, help="Override a key of the bench file."
)
data_option = click.option(
    "--data",
    type=click.Path(file_okay=False, path_type=Path),
    default="runs",
    show_default=True,
    help="Folder that holds the runs.",
)
sim_option = click.option("--sim", is_flag=True, help="Dry run: emulators take the instruments' place.")
seed_option = click.option("--seed", type=click.IntRange(min=0), help="Make simulated data repeatable.")
fault_option = click.option(
    "--fault", "faults", metavar="ROLE:KIND@TIME", multiple=True, help="Inject a fault, as in rail:stall@20s."
)
wire_log_option = click.option(
    "--wire-log",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write all traffic with the instruments to this file.",
)
tag_option = click.option("--tag", "tags", metavar="TAG", multiple=True, help="A word to find the run by.")
plot_option = click.option(
    "--plot/--no-plot", default=True, help="Show a live plot where there is a display."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each result.")


class Measure(click.ParamType[float]):
    """A number with a unit, such as `6.95GHz`, converted to `unit`. With `bare`, the unit may be left out."""

    name = "value"

    def __init__(self, unit: str, *, bare: bool = False) -> None:
        self.unit, self.bare = unit, bare

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        from labctl.benchfile.units import parse_measure

        if isinstance(value, int | float):
            return float(value)
        try:
            return parse_measure(value, self.unit, bare=self.bare)
        except InputError as error:
            self.fail(str(error), param, ctx)


ANGLE = Measure("deg", bare=True)
FREQUENCY = Measure("Hz", bare=True)

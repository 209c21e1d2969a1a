import dataclasses
from typing import Any

import click

from labctl.analysis.errors import InstrumentError
from labctl.cli import options
from labctl.cli.output import print_json, print_table


@click.command("check")
@options.sim_option
@options.fault_option
@options.bench_option
@options.set_option
@options.wire_log_option
@options.json_option
def command(as_json: bool, **bench: Any) -> None:
    """Ask each instrument whether it is ready. This changes nothing.

    \b
    Example:
      labctl check --sim
    """
    from labctl.bench.readiness import check
    from labctl.cli.session import bench_session

    with bench_session(**bench) as opened:
        reports = check(opened)
    rows = []
    for report in reports:
        if as_json:
            print_json(dataclasses.asdict(report) | {"ready": not report.problems})
        rows.append((report.role, "NOT READY" if report.problems else "ready", report.identity))
        rows += [("", "problem", text) for text in report.problems]
        rows += [("", "warning", text) for text in report.warnings]
    if not as_json:
        print_table(rows)
    if failing := [report.role for report in reports if report.problems]:
        raise InstrumentError(f"Not ready: {', '.join(failing)}. Put that right, and check again.")

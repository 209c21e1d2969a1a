from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from labctl.analysis.errors import InputError
from labctl.analysis.estimate import Estimate
from labctl.cli import BAD_INPUT
from labctl.cli.options import FREQUENCY, json_option
from labctl.cli.output import complain, print_json, print_table, warn
from labctl.cli.table_options import file_options

if TYPE_CHECKING:
    from labctl.analysis.readers.beat_note import Beat


@click.command("beat")
@click.argument(
    "files", metavar="FILE...", nargs=-1, required=True, type=click.Path(readable=False, path_type=Path)
)
@click.option(
    "--frequency", type=FREQUENCY, help="Measure here, as in 100kHz.  [default: the strongest tone]"
)
@click.option("--column", metavar="C", help="A name or a 1-based number.  [default: the strongest channel]")
@file_options
@json_option
def command(files: tuple[Path, ...], as_json: bool, **options: Any) -> None:
    """Measure the beat note in scopes' and analysers' files.

    Reads CSV and text from Rigol, Keysight, Tektronix and Siglent scopes, and any table of volts against
    time. Also reads binary waveforms: .bin, .wfm, .trc, .isf, .h5, .mat, .npy and .wav. Reads spectrum
    analysers' traces, and any table of level against frequency. Amplitudes are peak values, with dBm taken
    into 50 ohm.

    \b
    Example:
      labctl beat scope.csv --frequency 100kHz
    """
    from labctl.analysis.readers.beat_note import beat

    results = []
    for file in files:
        try:
            result = beat(file, **options)
        except InputError as error:
            complain(error)
            continue
        results.append(result)
        for warning in result.warnings:
            warn(f"{file}: {warning}")
        if as_json:
            print_json(result.to_dict())
    if results and not as_json:
        header = ("File", "Column", "Frequency (Hz)", "Amplitude (V peak)", "SNR (dB)", "DC (V)")
        print_table([header, *map(_row, results)])
    if len(results) < len(files):
        click.get_current_context().exit(BAD_INPUT)


def _row(result: "Beat") -> tuple[str, ...]:
    found = result.frequency_sigma_hz is not None
    return (
        result.source,
        f"{result.column} ({result.column_name})" if result.column_name else str(result.column),
        str(Estimate(result.frequency_hz, result.frequency_sigma_hz))
        if found
        else f"{result.frequency_hz:.12g}",
        str(result.amplitude_v),
        "-" if result.snr_db is None else f"{result.snr_db:.1f}",
        "-" if result.dc_v is None else f"{result.dc_v:.4g}",
    )

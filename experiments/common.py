"""What every experiment shares: its options, a cache of finished points, tables and figures.

An experiment is a script in this folder with a `main(run)` that ends:

    if __name__ == "__main__":
        main(Run.from_command_line(__file__))
"""

import argparse
import csv
import dataclasses
import functools
import io
import json
import tempfile
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

HERE = Path(__file__).resolve().parent
RESULTS = HERE / "results"
PROGRESS = HERE / ".progress"

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
matplotlib.rcParams.update(
    {
        "axes.prop_cycle": matplotlib.cycler(color=COLOURS),
        "axes.spines.right": False,
        "axes.spines.top": False,
        "axes.titlesize": "medium",
        "legend.frameon": False,
        "legend.fontsize": "small",
    }
)


def make_parser(description):
    """The options of one experiment, which `run.py` passes on."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few coarse points, as a check")
    parser.add_argument("--fresh", action="store_true", help="forget finished points first")
    parser.add_argument(
        "-o", "--output", type=Path, help="default: results/, or a temporary folder with --quick"
    )
    return parser


def choose_output(parser, options):
    """The folder for results. A quick run may not overwrite the committed ones."""
    if options.output is None:
        return Path(tempfile.mkdtemp(prefix="jaxvax-quick-")) if options.quick else RESULTS
    if options.quick and options.output.resolve() == RESULTS:
        parser.error("--quick does not write to results/. Give another folder, or none")
    return options.output.resolve()


@dataclasses.dataclass(frozen=True)
class Run:
    """One run of one experiment."""

    name: str
    output: Path
    quick: bool

    @classmethod
    def from_command_line(cls, script):
        """The run that the command line asks of `script`."""
        parser = make_parser(f"Run the experiment {Path(script).stem}.")
        options = parser.parse_args()
        run = cls(Path(script).stem, choose_output(parser, options), options.quick)
        if options.fresh:
            run.progress_file("jsonl").unlink(missing_ok=True)
        return run

    def pick(self, full, quick):
        """The setting for this mode."""
        return quick if self.quick else full

    def progress_file(self, suffix):
        """Where this run keeps a record of progress. Quick and full runs share none."""
        folder = PROGRESS if self.output == RESULTS else self.output / PROGRESS.name
        folder.mkdir(parents=True, exist_ok=True)
        return folder / f"{self.name}{self.pick('', '.quick')}.{suffix}"

    def cached(self, function):
        """`function`, with each result kept on disk as soon as it is known.

        Arguments and results must be JSON values or NumPy arrays; results come back as JSON
        values. A point is known by the function's name and its arguments alone, so pass
        `--fresh` after changing what the function does.
        """
        file = self.progress_file("jsonl")
        known = _read_points(file)

        @functools.wraps(function)
        def remembered(*arguments, **keywords):
            key = _to_json([function.__name__, arguments, sorted(keywords.items())])
            if key not in known:
                line = _to_json([key, function(*arguments, **keywords)])
                with file.open("a") as stream:
                    # The line break comes first, to close a line that an interruption cut short.
                    stream.write("\n" + line)
                known[key] = json.loads(line)[1]
            return known[key]

        return remembered

    def save_table(self, rows, name=None):
        """Write a CSV file, from a list of rows or from a mapping of columns."""
        if isinstance(rows, dict):
            rows = [dict(zip(rows, row, strict=True)) for row in zip(*rows.values(), strict=True)]
        names = list(dict.fromkeys(key for row in rows for key in row))
        with self._result(name, "csv").open("w", newline="") as stream:
            writer = csv.DictWriter(stream, names, lineterminator="\n")
            writer.writeheader()
            writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)

    def save_figure(self, figure, name=None):
        """Write a PNG file, with a palette so that it stays small."""
        picture = io.BytesIO()
        figure.savefig(picture, dpi=120)
        palette = Image.open(picture).convert("RGB").quantize(255, dither=Image.Dither.NONE)
        palette.save(self._result(name, "png"), optimize=True)

    def _result(self, name, suffix):
        self.output.mkdir(parents=True, exist_ok=True)
        file = self.output / f"{name or self.name}.{suffix}"
        print(f"writing {file}", flush=True)
        return file


def panels(columns=1, rows=1, **options):
    """A figure and its axes, at one size for each panel."""
    figure = Figure(figsize=(1.2 + 4.0 * columns, 0.4 + 3.2 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def column(rows, name):
    """One column of a list of rows, as an array with NaN for None."""
    return np.array([row[name] for row in rows], dtype=float)


def _to_json(value):
    return json.dumps(value, default=lambda array: np.asarray(array).tolist())


def _read_points(file):
    points = {}
    for line in file.read_text().splitlines() if file.exists() else ():
        try:
            key, value = json.loads(line)
        except ValueError:
            continue
        points[key] = value
    return points


def _cell(value):
    return f"{float(value):.9g}" if np.asarray(value).dtype.kind == "f" else value

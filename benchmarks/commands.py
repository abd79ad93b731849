"""Whole commands, from process start to finish, over the time of `import diffrax, optax`.

    python benchmarks/commands.py [svir] [limited] [sweeps] [robust] [town] [measles]
        [measles_optimum] [chances] [programme]

With no names all are run. A first run has no compiled program cached. Python's bytecode is there,
as `pip` leaves it, for jaxvax as for the two libraries.
"""

import compileall
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray
from grids import grids
from problems import PROBLEMS
from timing import process, table

HERE = Path(__file__).resolve().parent
EXAMPLES, CASES = HERE.parent / "examples", HERE.parent / "tests" / "fixtures" / "cases"
STUDY = EXAMPLES / "svir.toml"
LOW, HIGH = 80, 88
LIMITED = """
[model]
infected = ["I"]
controls = ["u"]
reactions = ["S + I -> 2 I ; 2*S*I/N", "I -> S ; (1 + u)*I"]
[parameters]
N = 200
[budget]
period = 4
mean_rate = 0.3
max_rate = 2
limits = [{ name = "effort", mean = "u^2", at_most = 0.2 }]
"""


def jaxvax(folder, *arguments):
    command = sys.executable, "-m", "jaxvax", *map(str, arguments)
    return process(*command, XDG_CACHE_HOME=str(folder))


def svir(folder):
    for command in ("barrier", "optimize"):
        for run in ("first", "second"):
            yield f"`{command}` SVIR, {run} run", jaxvax(folder / command, command, STUDY)


def limited(folder):
    study = folder / "limited.toml"
    study.write_text(LIMITED)
    yield "`optimize` SIS under mean(u²) ≤ 0.2, first run", jaxvax(folder, "optimize", study)


def sweeps(folder):
    def sweep(count):
        file = folder / f"{count}.nc"
        file.unlink(missing_ok=True)
        return jaxvax(folder, "sweep", STUDY, "--vary", f"beta={LOW}:{HIGH}:{count}", "-o", file)

    least = 1.5
    yield "sweep of 1,000, first run", sweep(1000)
    for count in (1000, 10_000):
        yield f"sweep of {count:,}, second run", sweep(count)
        actions = xarray.load_dataset(folder / f"{count}.nc").action.values
        for fineness in least * 1.25 ** np.arange(8):
            measured, found = peer(folder, fineness, count)
            if abs(found / actions - 1).max() < 1e-8:
                yield "the same by `solve_bvp`", measured
                break
            least = 1.25 * fineness


def peer(folder, fineness, count):
    """The time and the actions of the SciPy script, which is handed its guess and its mesh."""
    grid = grids(PROBLEMS["SIR"], fineness)[0]
    z, guess, output = grid.at(np.array([0.0, 1.0])), folder / "guess.npy", folder / "peer.npy"
    np.save(guess, np.vstack([np.append(0, np.cumsum(grid.h)), np.c_[z[..., 0], z[:, -1, 1]]]))
    arguments = map(str, (HERE / "sweep_scipy.py", guess, LOW, HIGH, count, output))
    return process(sys.executable, *arguments), np.load(output)


def robust(folder):
    samples = np.random.default_rng(0).normal([80, 50], [2, 1], (50, 2))
    np.savetxt(folder / "samples.csv", samples, delimiter=",", header="beta,gamma", comments="")
    study = folder / "robust.toml"
    study.write_text(STUDY.read_text() + '[robust]\nfile = "samples.csv"\nobjective = "mean"\n')
    yield "`optimize` SVIR over 50 samples, first run", jaxvax(folder, "optimize", study)


def town(folder):
    dated = EXAMPLES / "measles_deadline.toml"
    yield "`probability` measles town, first run", jaxvax(folder / "1", "probability", dated)
    yield "`optimize` measles town by a date, first run", jaxvax(folder / "2", "optimize", dated)


def chances(folder):
    for name in ("one_case", "nine_ages", "yaws_unlikely", "polio"):
        study = CASES / f"{name}.toml"
        yield f"`probability` {study.name}, first run", jaxvax(folder / name, "probability", study)
    yield "`optimize` polio.toml, first run", jaxvax(folder, "optimize", CASES / "polio.toml")


def programme(folder):
    study, page = EXAMPLES / "yaws.toml", ("-o", folder / "report.html")
    for command, *options in (("probability",), ("optimize",), ("report", *page)):
        yield (
            f"`{command}` yaws.toml, first run",
            jaxvax(folder / command, command, study, *options),
        )


def measles(folder):
    for study in (EXAMPLES / "measles.toml", CASES / "measles_town.toml"):
        yield f"`barrier` {study.name}, first run", jaxvax(folder / study.stem, "barrier", study)


def measles_optimum(folder):
    yield "`optimize` measles, first run", jaxvax(folder, "optimize", EXAMPLES / "measles.toml")


def main():
    groups = {
        each.__name__: each
        for each in (
            svir,
            limited,
            sweeps,
            robust,
            town,
            measles,
            measles_optimum,
            chances,
            programme,
        )
    }
    if unknown := set(sys.argv[1:]) - set(groups):
        sys.exit(f"no group is called {unknown.pop()}. There are: {', '.join(groups)}")
    compileall.compile_dir(HERE.parent / "jaxvax", quiet=1)
    importing, title = (sys.executable, "-c", "import diffrax, optax"), "`import diffrax, optax`"
    imports, runs = [process(*importing) for _ in range(3)], []
    for name in sys.argv[1:] or groups:
        with tempfile.TemporaryDirectory() as folder:
            for run in groups[name](Path(folder)):
                print(*run, file=sys.stderr)
                runs.append(run)
                # The machine's speed drifts, so the unit is timed between the commands.
                imports.append(process(*importing))
    unit = sorted(imports)[len(imports) // 2]
    rows = [
        [each, f"{seconds:.1f} s", f"{seconds / unit[0]:.1f}", f"{memory:.0f} MB"]
        for each, (seconds, memory) in [(title, unit), *runs]
    ]
    table(["command", "time", "times the import", "peak memory"], *rows)


if __name__ == "__main__":
    main()

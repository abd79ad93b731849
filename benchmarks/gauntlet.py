"""Seeded random models, solved with default options and judged independently.

    python benchmarks/gauntlet.py [--first 0] [--count 520] [--seed 0] [--record FILE.jsonl]
        [--judges NAME ...]

A run that is given the same record again goes on where it stopped. The exit code is 1 if
a barrier is wrong or fewer than 99% of the models are solved. At seed 0 an answer is also
wrong if the first release solved the model, and it is now refused or differs by more than
both errors. A lower one goes into released.csv once it is confirmed.
"""

import argparse
import collections
import json
import sys
import time
from pathlib import Path

from families import FAMILIES, MEMBERS, Dice, make_case
from judges import JUDGES, RELEASED, against_release

import jaxvax


def run_case(number, seed=0, judges=JUDGES):
    """What became of one model, and what each judge made of it."""
    case, began = make_case(number, seed), time.process_time()
    row = {"number": number, "seed": seed, "family": case.family.name, "forced": case.forced}
    try:
        path = jaxvax.barrier(*case.build())
    except (jaxvax.SolveError, jaxvax.InputError) as error:
        outcome = "wrong" if seed == 0 and number in RELEASED else "refused"
        return row | {"outcome": outcome, "why": str(error), "verdicts": {}}
    row |= {"action": float(path.action), "seconds": time.process_time() - began}
    row["warned"] = any("upper bound" in warning for warning in path.warnings)
    verdicts, silent = {}, {}
    if seed == 0 and number in RELEASED:
        verdicts["release"] = abs(against_release(number, float(path.action), float(path.error)))
    for judge in judges:
        try:
            verdict = judge(case, path, Dice(seed, number, 1))
        except (jaxvax.SolveError, jaxvax.InputError) as error:
            verdict, silent[judge.__name__] = None, str(error)
        if verdict is not None:
            verdicts[judge.__name__] = float(verdict)
    outcome = path.status.name if verdicts or len(judges) < len(JUDGES) else "unjudged"
    if not all(verdict <= 1 for verdict in verdicts.values()):
        outcome = "wrong"
    return row | {"outcome": outcome, "verdicts": verdicts, "silent": silent}


def report(rows):
    """Print the tables, and say whether the run passes."""
    outcomes = ("converged", "eradicated", "refused", "unjudged", "wrong")
    print(f"| family | models | forced | {' | '.join(outcomes)} |\n{'| --- ' * 8}|")
    for name in [*(family.name for family in FAMILIES), "all"]:
        own = [row for row in rows if name in (row["family"], "all")]
        counts = collections.Counter(row["outcome"] for row in own)
        cells = [len(own), sum(row["forced"] for row in own), *(counts[o] for o in outcomes)]
        print(f"| {name} | {' | '.join(map(str, cells))} |")
    print(f"\n| judge | models | failed to run | worst, over its allowance |\n{'| --- ' * 4}|")
    for name in ("release", *(judge.__name__ for judge in JUDGES)):
        verdicts = [row["verdicts"][name] for row in rows if name in row["verdicts"]]
        silent = sum(name in row.get("silent", ()) for row in rows)
        print(f"| {name} | {len(verdicts)} | {silent} | {max(verdicts, default=0):.2g} |")
    for row in rows:
        if row["outcome"] in outcomes[2:]:
            outcome = row["outcome"] + ", with a warning" * row.get("warned", False)
            print(row["number"], row["family"], outcome, row.get("why", row["verdicts"]))
    solved = sum(row["outcome"] in outcomes[:2] for row in rows)
    return solved >= 0.99 * len(rows) and all(row["outcome"] != "wrong" for row in rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=MEMBERS * len(FAMILIES))
    parser.add_argument("--first", type=int, default=0, help="the number of the first model")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--record", type=Path, help="a file with one JSON line for each model")
    named = {judge.__name__: judge for judge in JUDGES}
    parser.add_argument("--judges", nargs="*", choices=named, default=list(named))
    options = parser.parse_args()
    record = options.record
    lines = record.read_text().splitlines() if record and record.exists() else []
    done = {row["number"]: row for row in map(json.loads, lines) if row["seed"] == options.seed}
    numbers = range(options.first, min(options.first + options.count, MEMBERS * len(FAMILIES)))
    for number in sorted(set(numbers) - set(done)):
        done[number] = run_case(number, options.seed, [named[name] for name in options.judges])
        print(number, done[number]["family"], done[number]["outcome"], file=sys.stderr)
        if record:
            with record.open("a") as file:
                print(json.dumps(done[number]), file=file)
    return 0 if report([done[number] for number in numbers]) else 1


if __name__ == "__main__":
    sys.exit(main())

"""Time episupport beside plain code and its peers, and print the table of book/speed.md.

The candidates take turns, so that a busy moment slows them alike, and each keeps its least CPU
time. The exit status is 1 if a result errs by more than its workload allows.
"""

import argparse
import math
import sys
from functools import partial

import report  # isort: split

import peers
from workloads import WORKLOADS

OURS = "episupport"


def race(jobs, seconds):
    """The least CPU time of each job, over at least seven rounds."""
    best, spent, rounds = dict.fromkeys(jobs, math.inf), 0.0, 0
    # Windows counts CPU time in ticks of 16 ms, so a quick job is timed in a batch.
    batches = {name: math.ceil(0.05 / (report.timed(job)[0] + 1e-3)) for name, job in jobs.items()}
    while rounds < 7 or spent < seconds:
        for name, job in jobs.items():
            took = report.timed(partial(repeat, job, batches[name]))[0]
            best[name], spent = min(best[name], took / batches[name]), spent + took
        rounds += 1
    return best


def power(number):
    return f"{number:.2f}" if number > 0.005 else f"{number:.0e}".replace("e-0", "e-")


def repeat(job, count):
    for _ in range(count):
        job()


def rows(keys, seconds, wrong, others):
    for key in keys:
        work = WORKLOADS[key]
        jobs, found = {work.written: work.baseline, OURS: work.ours}, peers.installed(key)
        jobs |= found
        others |= dict.fromkeys(found)
        reference = work.reference()
        errors = {name: work.error(job(), reference) for name, job in jobs.items()}
        times = race(jobs, seconds)
        for name in jobs:
            ratio, error = times[name] / times[work.written], power(errors[name])
            if not errors[name] <= work.allowed:
                wrong.append(f"{key}, {name}")
                error += " (too large)"
            shown = f"{ratio:.2f}" if ratio >= 0.1 else f"{ratio:.3f}"
            target = f"{work.target}" + (" (missed)" if ratio > work.target else "")
            yield (
                f"{key}. {work.name}" if name == work.written else "",
                name,
                report.duration(times[name]),
                f"**{shown}**" if name == OURS else shown,
                target if name == OURS else "",
                error,
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help="some of W1 to W6; by default all")
    parser.add_argument("--seconds", type=float, default=4, help="least CPU time for a workload")
    options = parser.parse_args()
    if set(options.workloads) - set(WORKLOADS):
        parser.error(f"the workloads are {', '.join(WORKLOADS)}")
    wrong, others = [], {}
    report.table(
        ("Workload", "Solver", "Time", "Ratio", "Target", "Error"),
        rows(options.workloads or WORKLOADS, options.seconds, wrong, others),
    )
    print(report.machine(*others))
    if wrong:
        sys.exit("Not accurate enough: " + "; ".join(wrong))


if __name__ == "__main__":
    main()

"""The default fit against the exact one, on simulated surveys of random layouts, fields, noise and families."""

import argparse
import sys
from pathlib import Path

from measure import report

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from random_surveys import FAMILIES, LAYOUTS, LIMITS, draw_survey, errors_of_default


def main(surveys, sizes, first):
    worst, warned = dict.fromkeys(LIMITS, 0.0), 0
    # Half the surveys are Gaussian, whose noise can be smallest. The count of these is prime to that of layouts.
    families = [
        "gaussian",
        *(name for family in list(FAMILIES)[1:] for name in (family, "gaussian")),
        "poisson",
        "gamma",
    ]
    for seed in range(first, first + surveys):
        sites = sizes[seed // len(LAYOUTS) % len(sizes)]
        survey = draw_survey(seed, sites, LAYOUTS[seed % len(LAYOUTS)], families[seed % len(families)])
        errors, fit = errors_of_default(survey, integration="ccd")
        warns = any(finding.topic == "solver" for finding in fit.check().findings)
        solver = next(line for line in repr(fit).splitlines() if "solver:" in line).split(":", 1)[1].strip()
        figures = ", ".join(f"{name} {value:.3f}" for name, value in errors.items())
        print(f"{seed}: {sites} sites, {survey.words}: {figures}{', warned' * warns}; {solver}", flush=True)
        warned += warns
        worst = worst if warns else {name: max(worst[name], errors[name]) for name in worst}
    for name, limit in LIMITS.items():
        report(f"{name}: the worst of the fits that did not warn", worst[name], at_most=limit)
    report("fits that warned of their solver", warned)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=46)
    parser.add_argument("--sites", type=int, nargs="*", default=[900, 1_200, 900, 2_000])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    main(arguments.surveys, arguments.sites, arguments.first)

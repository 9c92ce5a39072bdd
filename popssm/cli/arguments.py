"""The commands and their options."""

import argparse
from collections.abc import Sequence

from popssm.cli.studies import case_studies
from popssm.methods import OFFERED
from popssm.version import __version__

_ITEMS = (
    "TABLE is joined on year, and on site if it has one. NAME=FILE is an item that the model calls "
    "NAME: a series with a column per site, an m-array, capture histories, site pairs or "
    "estimates. NAME=FILE@1981 gives the first year of histories that carry no years."
)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _parser()
    arguments, rest = parser.parse_known_args(argv)
    if arguments.command is None and not rest:
        parser.print_help()
        parser.exit(2)
    if hasattr(arguments, "items") and not any(word.startswith("-") for word in rest):
        arguments.items += rest  # files may follow the options
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    return arguments


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="popssm",
        description="State-space models of wildlife populations, from building blocks to Stan.",
        epilog="`popssm COMMAND --help` lists a command's options.",
    )
    parser.add_argument("--version", action="version", version=f"popssm {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        description = f"{purpose[0].upper()}{purpose[1:]}."
        return commands.add_parser(name, help=purpose, description=description, allow_abbrev=False)

    code = command("code", "print a model's Stan program")
    _model(code, [name for name, method in OFFERED.items() if method.stan])

    check = command("check", "print the data as they are understood, and look for problems")
    _model(check, list(OFFERED))
    _data(check)

    fit = command("fit", "fit a model, and write its report")
    _model(fit, list(OFFERED))
    _data(fit)
    _run(fit, seed=None)
    for option, purpose in {
        "--chains": "the number of chains (default: 4)",
        "--draws": "draws to keep from each chain (default: 1000)",
        "--warmup": "the most iterations to spend on tuning (default: 1000)",
        "--max-treedepth": "the depth at which Stan cuts a trajectory short (default: 10)",
        "--particles": "the number of particles, for --method particle",
    }.items():
        fit.add_argument(option, type=int, metavar="N", help=purpose)
    fit.add_argument(
        "--adapt-delta",
        type=float,
        metavar="P",
        help="Stan's target acceptance rate (default: raised as needed)",
    )
    fit.add_argument("--prior-only", action="store_true", help="leave out the likelihood")
    fit.add_argument(
        "--no-verify", action="store_true", help="skip the check against the exact model"
    )
    fit.add_argument("--title", help="the title of the report")

    export = command("export", "write a folder that Stan runs without popssm")
    _model(export, [name for name, method in OFFERED.items() if method.stan])
    _data(export)
    export.add_argument("--out", required=True, metavar="DIR", help="the folder to write")
    export.add_argument("--prior-only", action="store_true", help="leave out the likelihood")
    export.add_argument(
        "--seed", type=_seed, default=0, metavar="S", help="of the starting values (default: 0)"
    )
    export.add_argument(
        "--overwrite", action="store_true", help="replace even the files that you have edited"
    )

    study = command("case-study", "redo a published analysis, and write its report")
    studies = case_studies().available()
    study.formatter_class = argparse.RawDescriptionHelpFormatter
    study.epilog = "\n".join(["studies:", *(f"  {x:<12}{about}" for x, about in studies.items())])
    study.add_argument("name", metavar="NAME", choices=list(studies), help=", ".join(studies))
    _run(study, seed=1)
    study.add_argument(
        "--simulated", action="store_true", help="use simulated data in place of a download"
    )
    study.add_argument(
        "--quick", action="store_true", help="cut every run short, to try out an installation"
    )

    doctor = command("doctor", "show the engines and versions found, and how to add CmdStan")
    doctor.add_argument(
        "--compile", action="store_true", help="compile a test program, and fail if CmdStan cannot"
    )
    return parser


def _model(parser: argparse.ArgumentParser, methods: list[str]) -> None:
    parser.add_argument("model", metavar="MODEL.py", help="a Python file that defines `model`")
    parser.add_argument(
        "--method",
        choices=["auto", *methods],
        default="auto",
        help="how states are handled (default: auto)",
    )
    parser.add_argument(
        "--independent-errors",
        action="store_true",
        help="in the Kalman filter, drop the correlation between the stages' process errors",
    )


def _data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("items", nargs="+", metavar="TABLE|NAME=FILE", help=_ITEMS)
    for option, purpose in {
        "--start": "the year of the initial state (default: that of the first count)",
        "--end": "the last year modelled (default: that of the last count)",
    }.items():
        parser.add_argument(option, type=int, metavar="YEAR", help=purpose)


def _run(parser: argparse.ArgumentParser, seed: int | None) -> None:
    parser.add_argument(
        "--out",
        required=True,
        metavar="DIR",
        help="the folder for report.html, summary.csv, model.stan and fit.nc",
    )
    parser.add_argument(
        "--markdown",
        metavar="FILE.md",
        help="also write the report as Markdown, with its figures in a folder beside it",
    )
    parser.add_argument(
        "--engine",
        choices=["auto", "cmdstan", "embedded"],
        default="auto",
        help="auto, the default, is CmdStan if it is installed",
    )
    parser.add_argument(
        "--seed",
        type=_seed,
        default=seed,
        metavar="S",
        help=f"the same seed gives the same draws (default: {seed or 'a new one'})",
    )


def _seed(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**31):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to {2**31 - 1}")
    return int(text)
